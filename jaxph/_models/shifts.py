"""Shifts to estimate."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

from jaxph import _limits
from jaxph._data.frames import names_of
from jaxph._errors import DataError
from jaxph._limits import check_limit


@dataclass(frozen=True)
class Shift:
    """Estimate a shift for each level of `columns` but the first, by maximum profile likelihood.

    Each is a multiple of `step`, or any number if `step` is None, between the limits `within`.
    Positive means later, and the shifts of several columns add up.
    """

    columns: str | Sequence[str]
    _: KW_ONLY
    step: float | None = 1
    within: tuple[float, float] = (-4, 4)

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", names_of(self.columns))
        if not self.columns:
            raise DataError("Shift needs at least one column.")
        pair = isinstance(self.within, list | tuple) and len(self.within) == 2
        if not (pair and all(map(is_finite, self.within)) and self.within[0] < self.within[1]):
            raise DataError(f"within must be two rising numbers, as (-4, 4), not {self.within!r}.")
        object.__setattr__(self, "within", tuple(self.within))
        if self.step is None:
            return
        if not (is_finite(self.step) and self.step > 0):
            raise DataError(f"step must be a positive number or None, not {self.step!r}.")
        count = (self.within[1] - self.within[0]) / self.step + 1
        remedy = "Use a larger step, a narrower range or step=None."
        check_limit(count, _limits.SHIFT_CANDIDATES, "Candidates for each shift", remedy)
        low, high = self._multiples(self.step)
        if high <= low:
            raise DataError(f"within={self.within} must hold two multiples of step={self.step}.")

    def _multiples(self, unit: float) -> tuple[int, int]:
        """The least and greatest multiples of `unit` in the range."""
        return math.ceil(self.within[0] / unit - 1e-9), math.floor(self.within[1] / unit + 1e-9)


def is_finite(value: object) -> bool:
    """Whether an argument is one finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
