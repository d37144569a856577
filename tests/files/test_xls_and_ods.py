"""Old Excel and OpenDocument workbooks."""

import io
import zipfile
from datetime import datetime

import pandas as pd
import pytest
import xlwt

from jaxph import DataError

ROWS = [
    ["region", "entry", "rate", "deaths", "smoker"],
    ["Zürich", datetime(2001, 2, 3), 1.234, 12, True],
    ["Bern", datetime(2002, 3, 4, 12), 5.678, 1250, False],
]
EXPECTED = pd.DataFrame(ROWS[1:], columns=ROWS[0]).astype({"entry": "datetime64[us]"})
NAMESPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
    for name in ("office", "table", "text")
)


def xls(sheets, merged=()):
    book, content = xlwt.Workbook(), io.BytesIO()
    dated = xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    for title, rows in sheets.items():
        sheet = book.add_sheet(title, cell_overwrite_ok=True)
        for i, j in merged:
            sheet.merge(i, i + 1, j, j)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                sheet.write(i, j, value, *[dated] * isinstance(value, datetime))
    book.save(content)
    return content.getvalue()


def ods_cell(value, merged=False):
    if value is None:
        return "<table:table-cell/>"
    kinds = {str: "string", bool: "boolean", datetime: "date"}
    kind = kinds.get(type(value), "float")
    stored = value.isoformat() if kind == "date" else str(value).lower()
    given = {"string": "", "float": f'office:value="{stored}"'}.get(
        kind, f'office:{kind}-value="{stored}"'
    )
    given += ' table:number-rows-spanned="2"' * merged
    text = f"<text:p>{value}</text:p>"
    return f'<table:table-cell office:value-type="{kind}" {given}>{text}</table:table-cell>'


def ods(sheets, merged=(), below=""):
    tables = ""
    for title, rows in sheets.items():
        tables += f'<table:table table:name="{title}">'
        for i, row in enumerate(rows):
            cells = "".join(ods_cell(value, (i, j) in merged) for j, value in enumerate(row))
            tables += f"<table:table-row>{cells}</table:table-row>"
        tables += f"{below}</table:table>"
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {NAMESPACES}><office:body><office:spreadsheet>{tables}"
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return content.getvalue()


def ods_row(cells, attribute=""):
    return f"<table:table-row {attribute}>{cells}</table:table-row>"


WRITERS = pytest.mark.parametrize("write", [xls, ods])


@WRITERS
def test_xls_and_ods_values_come_back(read, write):
    rows = [[], ["Table 1"], [], *ROWS, [], ["Source: a register"]]
    frame = read(write({"Empty": [], "Data": [[None, *row] for row in rows]}), decimal=",")
    pd.testing.assert_frame_equal(frame, EXPECTED, check_exact=True)
    title, footnote = frame.attrs["notes"]
    assert "header, which is on line 4" in title and "Skipped line 8" in footnote


@WRITERS
def test_several_sheets_need_a_choice(read, write):
    content = write({"About": [["Hello"]], "Data": ROWS})
    with pytest.raises(DataError, match="several sheets: 'About', 'Data'"):
        read(content)
    pd.testing.assert_frame_equal(read(content, sheet="data"), EXPECTED)


@WRITERS
def test_xls_and_ods_merged_labels_repeat(read, write):
    rows = [["sex", "age", "n"], ["male", 1, 5], [None, 2, None]]
    frame = read(write({"Data": rows}, merged=[(1, 0), (1, 2)]))
    assert frame.fillna(-1).to_numpy().tolist() == [["male", 1, 5], ["male", 2, -1]]


@WRITERS
def test_a_workbook_cut_short(read, write):
    with pytest.raises(DataError, match="damaged or cut short"):
        read(write({"Data": ROWS})[:600])


def test_an_ods_sheet_with_hidden_rows_and_padding(read):
    hidden = ods_row("".join(map(ods_cell, ROWS[1])), 'table:visibility="filter"')
    wide = '<table:table-cell table:number-columns-repeated="16000"/>'
    padding = ods_row(wide, 'table:number-rows-repeated="1048000"')
    frame = read(ods({"Data": ROWS}, below=hidden + padding))
    assert len(frame) == 3 and "1 row hidden" in frame.attrs["notes"][0]
    with pytest.raises(DataError, match="Delete what lies outside the table"):
        read(ods({"Data": ROWS}, below=padding + ods_row(wide + ods_cell("x"))))
