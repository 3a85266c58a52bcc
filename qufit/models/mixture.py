"""A source of several Faraday components: their kinds and values, and the `Model` that they stand for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qufit.errors import OptionError
from qufit.models.faraday import Internal, Screen, Slab, thin
from qufit.models.model import Component, Model
from qufit.models.shapes import PowerLaw

MAX_COMPONENTS = 5
WIDTHS = {"thin": (), "screen": ("sigma2",), "slab": ("delta2",), "internal": ("sigma2", "delta")}
_FACTORS = {"screen": Screen, "slab": Slab, "internal": Internal}
FOREGROUND = "foreground"


def parse_kinds(text: str) -> tuple[str, ...]:
    """From a name such as `thin+screen`."""
    kinds = tuple(word.strip().lower() for word in text.split("+"))
    if not set(kinds) <= set(WIDTHS) or len(kinds) > MAX_COMPONENTS:
        raise OptionError(
            f"--model is {text!r}; give auto, or up to {MAX_COMPONENTS} of {', '.join(WIDTHS)} joined by +"
        )
    return kinds


class Part(NamedTuple):
    """One component, less its amplitude. A width that its kind lacks is 0."""

    kind: str
    rm: float
    alpha: float = 0.0
    sigma2: float = 0.0
    delta2: float = 0.0
    delta: float = 0.0

    @classmethod
    def of(cls, kind: str, rm: float, alpha: float, sigma: float, delta: float) -> "Part":
        known = {"sigma2": sigma**2, "delta2": delta**2, "delta": delta}
        return cls(kind, rm, alpha, **{name: known[name] for name in WIDTHS[kind]})

    @property
    def sigma_rm(self) -> float:
        return math.sqrt(self.sigma2)

    @property
    def delta_rm(self) -> float:
        return self.delta or math.sqrt(self.delta2)

    @property
    def ends(self) -> tuple[float, ...]:
        """The RMs of its near and far edge, or just its own if it has no depth."""
        deep = self.kind in ("slab", "internal")
        return (self.rm - self.delta_rm / 2, self.rm + self.delta_rm / 2) if deep else (self.rm,)


class Mixture(NamedTuple):
    parts: tuple[Part, ...] = ()
    foreground: float | None = None  # sigma^2 of a screen in front of all

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(part.kind for part in self.parts)

    @property
    def name(self) -> str:
        return "+".join(sorted(self.kinds, key=list(WIDTHS).index))

    def without(self, index: int) -> "Mixture":
        return self._replace(parts=self.parts[:index] + self.parts[index + 1 :])

    def led_by(self, part: Part) -> "Mixture":
        return self._replace(parts=(part, *self.parts))

    def slots(self, *, own_alpha: bool) -> list[tuple[int, str]]:
        """The component and field of each parameter of `model`. The first component always has an alpha."""
        slots = []
        for index, part in enumerate(self.parts):
            fields = ["rm", *["alpha"] * (own_alpha or not index), *WIDTHS[part.kind]]
            slots += [
                (index, field)
                for field in fields + [FOREGROUND] * (self.foreground is not None and not index)
            ]
        return slots

    def values(self, *, own_alpha: bool) -> list[float]:
        return [
            self.foreground or 0.0 if field == FOREGROUND else getattr(self.parts[index], field)
            for index, field in self.slots(own_alpha=own_alpha)
        ]

    def moved(self, at: Sequence[float], *, own_alpha: bool) -> "Mixture":
        values = dict(zip(self.slots(own_alpha=own_alpha), at, strict=True))
        parts = (
            Part(part.kind, *(values.get((index, field), 0.0) for field in Part._fields[1:]))
            for index, part in enumerate(self.parts)
        )
        return Mixture(tuple(parts), values.get((0, FOREGROUND)))

    def model(self, *others: Component, own_alpha: bool, averaged: bool) -> Model:
        components = []
        for index, kind in enumerate(self.kinds):
            factors = [*thin(f"rm{index}", averaged=averaged)]
            factors += [PowerLaw(f"alpha{index}")] * (own_alpha or not index)
            factors += (
                [_FACTORS[kind](*(f"{name}.{index}" for name in WIDTHS[kind]))] if kind in _FACTORS else []
            )
            components.append((*factors, *[Screen(FOREGROUND)] * (self.foreground is not None)))
        return Model(*components, *others)
