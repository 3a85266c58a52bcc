"""The global search: the gain on a grid, in blocks, then a polish of every peak that could matter."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qufit.arrays import Complexes, Floats, Range
from qufit.engine.geometry import GRID_SPACING, Geometry
from qufit.engine.likelihood import Design, Point, Surface
from qufit.engine.polish import Bounds, climb
from qufit.engine.transform import Block, Transform
from qufit.errors import DataError

# A signal half a cell off in both parameters loses 8% of its gain, and interpolation in RM wins half of that
# back. Noise peaks can be sharper than a signal's, so allow well over the remaining 4%.
_GRID_LOSS = 0.12
_MAX_CANDIDATES = 64
_BLOCK_SIZE = 1 << 16


class Candidate(NamedTuple):
    gain: float
    ceiling: float  # the most that polishing could make of it
    at: tuple[float, float]
    bounds: Bounds


class Peak(NamedTuple):
    point: Point
    bounds: Bounds


class Grid:
    """The trial values for one design and search region. It serves any number of data sets."""

    def __init__(
        self, design: Design, segments: Sequence[Range], alpha_bounds: Range, max_trials: int
    ) -> None:
        self.design, self.segments, self.alpha_bounds = design, segments, alpha_bounds
        self.geometry = geometry = Geometry(design, segments, alpha_bounds)
        self.step = GRID_SPACING / geometry.scale[0]
        trials = sum(high - low for low, high in segments) / self.step
        if trials > max_trials:
            raise DataError(
                f"the RM range needs {trials:.2g} trial values, over the limit of {max_trials:.2g}; narrow "
                f"--rm-range to within ±{max_trials * self.step / 2:.2g}, or check the frequency unit"
            )
        self.blocks = [(block, segment) for segment in segments for block in self._cover(segment, self.step)]
        balance = 1 - geometry.largest_mirror_correlation
        if balance < 0.5:
            # With one of Q and U much the noisier, the gain has structure near RM 0 on a finer scale.
            fine = self.step * max(math.sqrt(max(balance, 0) / 2), 1e-3)
            for segment in segments:
                near = (max(segment[0], -6 * self.step), min(segment[1], 6 * self.step))
                if near[0] < near[1]:
                    self.blocks += [(block, segment) for block in self._cover(near, fine)]
        # S^2 - |D|^2 shrinks with the balance, and the transform must stay accurate beside it.
        tolerance = 10.0 ** math.floor(math.log10(max(2e-3 * balance, 1e-11)))
        self.transform = Transform(design, geometry.alphas, tolerance)
        self._matrices: dict[Block, tuple[Floats, Complexes | None]] = {}

    def _cover(self, stretch: Range, step: float) -> Iterator[Block]:
        """Blocks that include both ends. They grow with the channels, which keeps the cost at N log N."""
        cells = math.ceil((stretch[1] - stretch[0]) / step)
        step = (stretch[1] - stretch[0]) / max(cells, 1)
        longest = max(_BLOCK_SIZE, self.design.x.size)
        for first in range(0, cells + 1, longest):
            yield Block(stretch[0] + first * step, step, min(longest, cells + 1 - first))

    def gains(self, weighted: Complexes, block: Block) -> Floats:
        """The gain at each (alpha, RM) of a block, summed over phase groups."""
        norm, skew = self._matrices.get(block) or self.transform.matrix_sums(block)
        if len(self.blocks) <= 4:
            self._matrices[block] = norm, skew
        total: Floats | float = 0.0
        for row in np.atleast_2d(weighted):
            sums = self.transform.data_sums(row, block)
            power = sums.real**2 + sums.imag**2
            total = total + (power if skew is None else power - (skew * sums * sums).real / norm)
        if skew is not None:
            norm = np.maximum(norm - (skew.real**2 + skew.imag**2) / norm, 1e-12 * norm)
        return total / norm

    def candidates(self, weighted: Complexes) -> list[Candidate]:
        """The grid's highest local maxima, best first."""
        found: list[Candidate] = []
        groups = weighted.size // weighted.shape[-1]
        for block, segment in self.blocks:
            gains = self.gains(weighted, block)
            # The noise of the other phase groups is a level floor, which a coarse grid does not lose.
            floor = float(np.median(gains)) * (1 - 1 / groups) if groups > 1 and block.size > 50 else 0.0
            for gain, row, position in _local_maxima(gains):
                at = (block.start + position * block.step, float(self.geometry.alphas[row]))
                ceiling = gain + _GRID_LOSS * max(gain - floor, 0.1 * gain)
                found.append(Candidate(gain, ceiling, at, (segment, self.alpha_bounds)))
            found = sorted(found, reverse=True)[:_MAX_CANDIDATES]
        return found


def _local_maxima(gains: Floats) -> list[tuple[float, int, float]]:
    """Height, row and fractional column of the maxima above half the highest, interpolated along RM."""
    n_rows, size = gains.shape
    flat = gains.ravel()
    cells = np.flatnonzero(flat >= 0.5 * flat.max())
    rows, columns = np.divmod(cells, size)
    # A cell on an edge is its own neighbour there.
    here, left, right = flat[cells], flat[cells - (columns > 0)], flat[cells + (columns < size - 1)]
    top = np.flatnonzero(
        (here >= np.maximum(left, right))
        & (here >= flat[cells - size * (rows > 0)])
        & (here >= flat[cells + size * (rows < n_rows - 1)])
    )
    top = top[np.argsort(-here[top])[:_MAX_CANDIDATES]]
    maxima = []
    for height, before, after, row, column in zip(
        *(values[top].tolist() for values in (here, left, right, rows, columns)), strict=True
    ):
        bend = 2 * height - before - after
        shift = (after - before) / (2 * bend) if bend > 0 and 0 < column < size - 1 else 0.0
        maxima.append((height + (after - before) * shift / 4, row, column + shift))
    return maxima


class Search:
    """The peaks of one data set, polished as far down as they are asked for."""

    def __init__(self, grid: Grid, surface: Surface) -> None:
        self.grid, self.surface = grid, surface
        self._waiting = grid.candidates(surface.weighted)[::-1]
        self._peaks: list[Peak] = []
        self._polish(self._waiting.pop())

    def best(self) -> Peak:
        return self.peaks_within(0.0)[0]

    def peaks_within(self, drop: float) -> list[Peak]:
        """The distinct peaks whose gain is within `drop` of the highest, best first."""
        while self._waiting and self._waiting[-1].ceiling >= self._peaks[0].point.gain - drop:
            self._polish(self._waiting.pop())
        return [peak for peak in self._peaks if peak.point.gain >= self._peaks[0].point.gain - drop]

    def _polish(self, candidate: Candidate) -> None:
        scale = self.grid.geometry.scale
        point = climb(self.surface, candidate.at, candidate.bounds, scale)
        for peak in self._peaks:
            apart = max(abs(point.at[k] - peak.point.at[k]) * scale[k] for k in (0, 1))
            if apart < 1e-3 and peak.bounds == candidate.bounds:
                return
        self._peaks.append(Peak(point, candidate.bounds))
        self._peaks.sort(key=lambda peak: -peak.point.gain)
