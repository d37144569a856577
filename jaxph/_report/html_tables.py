"""Tables as HTML. On a page they have words for headings, fit its width, and fold if long."""

from collections.abc import Callable
from html import escape
from typing import NamedTuple

import pandas as pd

from jaxph._report.digits import cells, intervals, is_numeric
from jaxph._report.document import spelled_out
from jaxph._report.labels import level_name, named, own_label

# In widths of a digit: what fits 1,000 pixels or a sheet of paper, and the gap between columns.
_WIDTH, _GAP = 104, 2.5
_WIDTH_OF_WRAPPED_TEXT = 22
_ROWS_UNFOLDED, _ROWS_FOLDED, _ROWS_PRINTED = 30, 15, 300
_PLACING = ("start", "end", "time", "age", "p")
_KINDS_IN_CODE = {"restricted_mean", "time_lost"}
_HEADINGS = {
    "std_error": "standard error",
    "p_value": "p-value",
    "n_rows": "rows",
    "n_params": "parameters",
    "loglik": "log-likelihood",
    "pearson": "Pearson",
    "df_resid": "residual df",
    "aic": "AIC",
    "bic": "BIC",
}


class _Column(NamedTuple):
    heading: str
    texts: list[str]
    is_number: bool

    @property
    def width(self) -> float:
        """The least that it needs. Headings and text wrap."""
        longest = max(map(len, self.texts), default=0)
        longest = longest if self.is_number else min(longest, _WIDTH_OF_WRAPPED_TEXT)
        return max(longest, *(len(word) for word in self.heading.split(" "))) + _GAP


def as_html(text: str) -> str:
    """Users' text, which stays text."""
    return escape(spelled_out(text))


def plain_table(table: pd.DataFrame) -> str:
    """The table under the names that code knows, for a notebook."""
    pairs = zip(table.items(), cells(table), strict=True)
    columns = [_Column(str(name), texts, is_numeric(values)) for (name, values), texts in pairs]
    return _table(columns, len(table))


def page_table(table: pd.DataFrame, term_words: Callable[[str], str]) -> str:
    """The table for a report. One that is too wide continues below, with its keys again."""
    columns = []
    for (name, values), texts in zip(table.items(), cells(table), strict=True):
        if name == "kind" and set(texts) & _KINDS_IN_CODE:
            texts = [named(text) for text in texts]
        elif name != "term" and values.dtype.kind != "f":
            pairs = zip(values, texts, strict=True)
            texts = [text and level_name(name, value) for value, text in pairs]
        if name in ("term", "transition"):
            texts = [term_words(text) for text in texts]
        heading = own_label(name) or _HEADINGS.get(str(name)) or named(name)
        columns.append(_Column(heading, texts, is_numeric(values)))
    for places in intervals([values for _, values in table.items()]):
        if places == list(range(places[0], places[0] + 3)):
            for j, limit in zip(places[1:], ("lower", "upper"), strict=True):
                columns[j] = columns[j]._replace(heading=named(limit))
    blocks, count = _blocks(table, [column.width for column in columns]), len(table)
    shown = count if count <= _ROWS_UNFOLDED else _ROWS_FOLDED
    tables = "".join(_table([columns[j] for j in block], shown) for block in blocks)
    if shown == count:
        return tables
    summary = f"<summary>{count:,} rows<span>, of which {shown} are shown</span></summary>"
    kind = "fold" if count > _ROWS_PRINTED else "fold short"
    return f'<div class="{kind}"><details>{summary}</details>{tables}</div>'


def _blocks(table: pd.DataFrame, widths: list[float]) -> list[list[int]]:
    """The columns of each part of a table. An estimate stays beside its limits."""
    if sum(widths) <= _WIDTH:
        return [list(range(len(widths)))]
    columns = [values for _, values in table.items()]
    joined = {j for places in intervals(columns) for j in range(min(places) + 1, max(places) + 1)}
    keys: list[int] = []
    for j, values in enumerate(columns):
        is_key = values.dtype.kind != "f" or values.name in _PLACING
        if not is_key or values.name == "reason" or sum(widths[: j + 1]) > _WIDTH / 2:
            break
        keys.append(j)
    units: list[list[int]] = []
    for j in range(len(keys), len(columns)):
        units += [] if j in joined and units else [[]]
        units[-1].append(j)
    blocks = [list(keys)]
    for unit in units:
        if blocks[-1] != keys and sum(widths[j] for j in blocks[-1] + unit) > _WIDTH:
            blocks.append(list(keys))
        blocks[-1] += unit
    return blocks


def _table(columns: list[_Column], n_shown: int) -> str:
    head, body = [], []
    for heading, texts, is_number in columns:
        kind = ' class="number"' if is_number else ""
        side = f'{kind} style="text-align:{"right" if is_number else "left"}"'
        head.append(f"<th{side}>{as_html(heading)}</th>")
        body.append([f"<td{side}>{as_html(text)}</td>" for text in texts])
    rows = [f"<tr>{''.join(row)}</tr>\n" for row in zip(*body, strict=True)]
    rows[n_shown:] = [row.replace("<tr>", '<tr class="rest">') for row in rows[n_shown:]]
    return (
        f'<div class="table"><table><thead><tr>{"".join(head)}</tr></thead>'
        f"<tbody>{''.join(rows)}</tbody></table></div>"
    )
