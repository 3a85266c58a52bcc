"""The best amplitudes at one set of parameters, and the derivatives of the gain as they follow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from qufit.arrays import Complexes, Floats, Numbers
from qufit.engine.algebra import Matrix, Vector
from qufit.engine.design import Design
from qufit.models.model import Curve, orders

_ONE_AND_I = np.array([[1], [1j]])
# A number for one spectrum, or an array with one for each phase group or trial RM.
Scalar = Any


@dataclass
class Point:
    """The gain at one set of parameters, with its derivatives.

    Most points are passed on the way to a peak, so the arrays are made only when asked for. An axis of length
    "2 component" has real and imaginary parts in turn, as `amplitude.view(float)` has.
    """

    at: Vector
    gain: float
    gradient: Vector
    hessian: Matrix
    values: Complexes  # of each component for unit amplitude, (component, channel)
    _solved: list[Scalar]  # the amplitudes, then their slopes in each parameter
    _normal: Matrix | Floats  # S and D as one real matrix

    @cached_property
    def amplitude(self) -> Complexes:
        """(group, component)."""
        return np.array(self._solved[0]).reshape(-1, len(self.values))

    @cached_property
    def amplitude_slopes(self) -> Floats:
        """(parameter, group, 2 component)."""
        return np.array(self._solved[1:]).reshape(len(self.at), -1, len(self.values)).view(float)

    @cached_property
    def amplitude_covariance(self) -> Floats:
        """(2 component, 2 component): within a group, for unit noise and fixed parameters."""
        return _inverse(np.asarray(self._normal))


class _Layout:
    """Where each derivative of each component stands: all values, then all firsts, then all seconds."""

    def __init__(self, axes: tuple[tuple[int, ...], ...], n_parameters: int) -> None:
        rows = [(owner, order) for owner, own in enumerate(axes) for order in orders(own)]
        self.sorting = sorted(range(len(rows)), key=lambda index: len(rows[index][1]))
        self.n_low = sum(len(order) < 2 for _, order in rows)
        # For each parameter, takes amplitudes to the coefficients of the rows in the model's derivative.
        self.lift = np.zeros((n_parameters, 2 * len(axes), 2 * self.n_low))
        # Cells of (amplitude, residual along a row), and the cell of (gradient, Hessian) that each adds to.
        cells = []
        for row, (owner, order) in enumerate(rows[index] for index in self.sorting):
            for part in (0, 1):
                source = (2 * owner + part) * 2 * len(rows) + 2 * row + part
                if len(order) == 1:
                    self.lift[order[0], 2 * owner + part, 2 * row + part] = 1
                    cells.append((source, order[0]))
                elif order:
                    cells += [(source, (j + 1) * n_parameters + k) for j, k in {order, order[::-1]}]
        self.sources, self.targets = np.array(cells).T
        self.lower = self.lift.transpose(0, 2, 1).copy()


_layout = cache(_Layout)


def any_model(design: Design, conjugate: Complexes, at: Vector) -> Point:
    """`conjugate` is that of y, the weighted data."""
    layout = _layout(tuple(curve.axes for curve in design.curves), len(at))
    parts = [curve.derivatives(at) for curve in design.curves]
    rows = parts[0] if len(parts) == 1 else np.concatenate(parts)[layout.sorting]
    low, n_linear, n_low = rows[: layout.n_low], 2 * len(parts), 2 * layout.n_low

    # In real terms, where each row counts twice: as it is, and times i.
    products = ((low.conj() * design.weight) @ rows.T).conj()[:, None] * _ONE_AND_I
    if design.imbalance is not None:
        products += (((low * design.imbalance) @ rows.T)[:, None] * _ONE_AND_I).conj()
    gram = products.view(float).reshape(n_low, -1)
    sums = (np.atleast_2d(conjugate) @ rows.T).conj().view(float)

    normal = gram[:n_linear, :n_linear]
    covariance = _inverse(normal)
    amplitude = sums[:, :n_linear].dot(covariance)
    left = sums - amplitude.dot(gram[:n_linear])  # the residuals, along each row
    size = len(at)
    direct = np.bincount(layout.targets, amplitude.T.dot(left).take(layout.sources), size * (size + 1))
    change = amplitude @ layout.lift  # of the model with each parameter, at fixed amplitudes
    along = change @ gram[:, :n_low]
    pull = left[:, :n_low] @ layout.lower - along[:, :, :n_linear]
    slopes = pull @ covariance
    bend = slopes.reshape(size, -1).dot(pull.reshape(size, -1).T)
    bend -= change.reshape(size, -1).dot(along.reshape(size, -1).T)
    direct[size:] += bend.ravel()
    gradient, *hessian = (direct + direct).reshape(-1, size).tolist()
    gain = float(np.vdot(amplitude, sums[:, :n_linear]))
    solved = [amplitude.view(complex), *slopes.view(complex)]
    return Point(at, gain, gradient, hessian, low[: len(parts)].copy(), solved, normal)


def _inverse(matrix: Floats) -> Floats:
    """It stays finite when Q or U has no weight, or two components coincide."""
    if len(matrix) > 2:
        return np.linalg.inv(matrix + np.diag(1e-13 * matrix.diagonal() + 1e-200))
    (a, b), (_, c) = matrix.tolist()
    determinant = a * c - b * b + 2.5e-15 * (a + c) ** 2
    return np.array([[c / determinant, -b / determinant], [-b / determinant, a / determinant]])


def one_exponential(design: Design, conjugate: Complexes, at: Vector) -> Point:
    """`any_model` in half the time, for one component whose factors are all exponentials.

    Each derivative of F, S and D is then a moment of the rates, and the rest is done in plain numbers.
    """
    (curve,) = design.curves
    (value, envelope), products = curve.exponentials(at), curve.rate_products
    sums = _moments(products, conjugate * value)
    norms = products.dot(envelope * envelope * design.weight).tolist()
    skews = None if design.imbalance is None else _moments(products, value * value * design.imbalance)
    norm, skew = norms[0], skews[0] if skews else 0j
    gain, gradient, hessian, slopes = from_moments(
        curve, sums, norms, skews, complex if conjugate.ndim == 1 else _over_groups
    )
    normal = (norm + skew.real, -skew.imag), (-skew.imag, norm - skew.real)
    return Point(at, gain, gradient, hessian, value[None], slopes, normal)


def from_moments(
    curve: Curve, sums: Scalar, norms: Scalar, skews: Scalar, total: Callable[[Scalar], Scalar]
) -> tuple[Scalar, list[Scalar], list[list[Scalar]], list[Scalar]]:
    """The gain, its gradient and Hessian, and the amplitude with its slopes, from lists of conj(F), S and D."""
    norm, skew, size = norms[0], skews[0] if skews else 0j, len(curve.axes)
    amplitude = solve(norm, skew, sums[0].conjugate())
    reverse = amplitude.conjugate()
    gradient, hessian, pulls, slopes = [], [[0.0] * size for _ in range(size)], [], [amplitude]
    for row in range(1, len(norms)):
        unit, twice = curve.units[row], 2 if row <= size else 4
        # What is left of this derivative of F once the same derivative of S and D has acted on A.
        left = f = (unit * sums[row]).conjugate()
        if unit == 1:
            left = f - twice * norms[row] * amplitude
        if skews:
            left = left - (twice * unit * skews[row]).conjugate() * reverse
        if row <= size:
            gradient.append(total(reverse * (f + left)).real)
            pulls.append(2 * left.conjugate())
            slopes.append(solve(norm, skew, left) if skews else left / norm)
        else:
            j, k = curve.orders[row]
            hessian[j][k] = hessian[k][j] = total(reverse * (f + left) + slopes[j + 1] * pulls[k]).real
    return total(amplitude * sums[0]).real, gradient, hessian, slopes


def solve(norm: Scalar, skew: Scalar, sums: Scalar) -> Scalar:
    """The best A of one component, given S, D and F."""
    determinant = norm * norm * (1 + 1e-14) - abs(skew) ** 2  # positive even when |D| rounds to S
    return (norm * sums - (skew * sums).conjugate()) / determinant


def _moments(products: Floats, terms: Numbers) -> Scalar:
    if terms.ndim == 2:
        return products @ terms.real.T + 1j * (products @ terms.imag.T)
    return products.dot(terms.view(float).reshape(-1, 2)).view(complex).ravel().tolist()


def _over_groups(values: Scalar) -> complex:
    return complex(values.sum())
