"""The options of the piecewise models: breaks, strata and shifts."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import jaxph
from jaxph._cli.arguments import items, number, numbers, option, refuse_without
from jaxph._errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_FIXED_SHIFT = re.compile(r"(?:`(.+?)`|([^:]+)):(.+)=([^=]+)")


@dataclass(frozen=True)
class Intervals:
    """The baseline hazard's options."""

    breaks: Annotated[
        str | None,
        option("TIMES", "As in 0,12,60,inf, or how many intervals to choose.", "Model"),
    ] = None
    strata: Annotated[
        list[str] | None, option("COLUMNS", "Give each stratum its own baseline.", "Model")
    ] = None
    shift: Annotated[
        list[str] | None,
        option(
            "SHIFT",
            "Columns whose levels' shifts in time are estimated, or a fixed shift as in "
            "education:higher=2. Repeat for more.",
            "Model",
        ),
    ] = None
    step: Annotated[
        str | None, option("SIZE", "Estimate shifts in these steps, or 'none' for any.", "Model")
    ] = None
    within: Annotated[
        str | None, option("LOW,HIGH", "The range of estimated shifts, as in -4,4.", "Model")
    ] = None

    def arguments(self) -> dict[str, Any]:
        """The model's arguments. The levels of fixed shifts are still text."""
        counted = re.fullmatch(r"[0-9]{1,9}", self.breaks or "")
        breaks = int(counted[0]) if counted else numbers("--breaks", self.breaks)
        strata = items(self.strata) or None
        return {"breaks": breaks, "strata": strata, "shift": self._estimated() or self._fixed()}

    def fixed_shifts(self, frame: "pd.DataFrame") -> dict[str, Any]:
        """The argument `shift` with each level as the data have it, if shifts are fixed."""
        from jaxph._cli.columns import label_in

        shifts = {
            name: {label_in(frame, name, level): size for level, size in sizes.items()}
            for name, sizes in (self._fixed() or {}).items()
        }
        return {"shift": shifts} if shifts else {}

    def _estimated(self) -> Any:
        columns = [text for text in items(self.shift) if "=" not in text]
        if not columns:
            refuse_without("--shift COLUMN", {"--step": self.step, "--within": self.within})
            return None
        if self._fixed():
            raise DataError("Shifts are either all fixed or all estimated. Give one kind.")
        options: dict[str, Any] = {}
        if self.step is not None:
            options["step"] = None if self.step.lower() == "none" else number("--step", self.step)
        if limits := numbers("--within", self.within):
            options["within"] = tuple(limits)
        return jaxph.Shift(columns, **options)

    def _fixed(self) -> dict[str, dict[str, float]] | None:
        shifts: dict[str, dict[str, float]] = {}
        for text in (text for text in items(self.shift) if "=" in text):
            if not (match := _FIXED_SHIFT.fullmatch(text)):
                raise DataError(f"Write a fixed shift as in education:higher=2, not {text!r}.")
            sizes, level = shifts.setdefault(match[1] or match[2], {}), match[3].strip("` ")
            if level in sizes:
                raise DataError(f"--shift names {level!r} twice.")
            sizes[level] = number("--shift", match[4])
        return shifts or None
