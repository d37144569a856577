"""The frailty that a user asks for."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxph._columns.frames import names_of
from jaxph._errors import DataError, check_choice
from jaxph.likelihoods.frailty import FAMILIES


@dataclass(frozen=True)
class Frailty:
    """One unobserved factor for each group, which multiplies the hazards or rates of its rows.

    Args:
        groups: The column that names the groups, or `[outer, inner]` for nested ones.
        family: "gamma" or "hougaard", with mean 1, or "lognormal", whose log has mean 0. Nested
            groups need "lognormal".
        truncated: Whether a group is seen only because its members survived to their entry. By
            default the law of the frailty is that among those who enter.

    Example:
        >>> frailty = jp.Frailty("patient", family="gamma")
        >>> model = jp.Parametric("Surv(days, infection) ~ age + sex", frailty=frailty)
        >>> round(float(model.fit(jp.datasets.load("kidney")).params["frailty:patient"]), 2)
        0.51
    """

    groups: str | Sequence[str]
    _: KW_ONLY
    family: str = "gamma"
    truncated: bool = False

    def __post_init__(self) -> None:
        given = [self.groups] if isinstance(self.groups, str) else self.groups
        named = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
        if not (named and len(given) == len(set(given)) in (1, 2)):
            raise DataError(
                "A frailty's groups are the name of a column, or two as in [outer, inner], not "
                f"{self.groups!r}. For more levels, give the outermost as cluster= when fitting."
            )
        object.__setattr__(self, "groups", tuple(names_of(given)))
        check_choice("family", self.family, FAMILIES)
        check_choice("truncated", self.truncated, (False, True))
        if len(self.groups) > 1 and self.family != "lognormal":
            raise DataError(
                "Nested groups are lognormal at both levels. Give the frailty the family "
                "'lognormal', or keep one level."
            )


def checked_frailty(given: Any, on_records: bool) -> Frailty | None:
    """A model's argument `frailty`, in which a column's name means gamma."""
    frailty = given if given is None or isinstance(given, Frailty) else Frailty(given)
    if frailty is not None and frailty.truncated and not on_records:
        raise DataError("truncated=True is for records with late entry: Surv(entry, exit, event).")
    return frailty


def term_names(frailty: Frailty) -> list[str]:
    """The variances, outer first, and then any index."""
    names = [f"frailty:{name}" for name in frailty.groups]
    return names + [f"{names[0]}:theta"] * (frailty.family == "hougaard")


def in_words(frailty: Frailty) -> str:
    family = "Hougaard" if frailty.family == "hougaard" else frailty.family
    words = f"{family} frailty by {' within '.join(frailty.groups[::-1])}"
    return words + ", truncated at entry" * frailty.truncated
