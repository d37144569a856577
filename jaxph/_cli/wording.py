"""The library's messages, with flags in place of the Python arguments that they name."""

import re
from collections.abc import Collection

from jaxph._cli.arguments import flag_of

_PHRASES = {
    "solver=Newton(max_steps=1000)": "--max-steps 1000",
    "fit(data, cluster=...)": "--cluster",
    "Parametric(..., period=)": "--period",
    "kind='row' or 'cluster'": "--bootstrap-kind row or cluster",
    "method='percentile' or 'basic'": "--bootstrap-method percentile or basic",
    "use CompetingRisks": "use 'jaxph fit competing'",
    "Fit CompetingRisks": "Use 'jaxph fit competing'",
    "such as PiecewiseExponential": "such as 'jaxph fit piecewise'",
    "Frailty('g', family='lognormal')": "add --frailty-family lognormal",
    "truncated=True": "--truncated",
    "refit=True": "--refit",
    "wild=True": "--wild",
    "robust=True": "--robust",
    "kind='row'": "--bootstrap-kind row",
    "kind='cluster'": "--bootstrap-kind cluster",
    "as start=.": "as --start in 'jaxph predict'.",
    "which table names": "which the column 'reason' names",
    "table gives each reason": "the table 'laws' gives each reason",
    "statistics gives each reason": "the groups' statistics give each reason",
    "; fits[key].notes names it": "",
}
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PIECE = re.compile(
    "|".join(map(re.escape, _PHRASES))
    + rf"|(?<!\w)(?:{_QUOTED})"
    + rf"""|\bgroups? \((?:{_QUOTED}|[^()'"])*\)"""
    + rf"|\b[a-z]+(?:=(?:{_QUOTED}|\d+))? \((?P<flag>--[a-z]+(?: (?:{_QUOTED}|\d+))?)\)"
    + rf"|(?<![\w(])(?P<name>[a-z_]+)=(?!=)(?P<value>{_QUOTED}|-?\d+)?"
)


def in_flags(message: str, options: Collection[str]) -> str:
    """`message` with `period='year'` as `--period 'year'`, where that is among `options`.

    Text in quotes is the user's, as are the keys of groups, and stays as it is.
    """

    def reworded(piece: re.Match[str]) -> str:
        if piece["name"] in options:
            return f"{flag_of(piece['name'])} {piece['value'] or ''}".rstrip()
        return piece["flag"] or _PHRASES.get(piece[0], piece[0])

    return _PIECE.sub(reworded, message)
