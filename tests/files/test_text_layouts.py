"""One table, saved in many ways: each gives the clean frame, or a message with the cause."""

import bz2
import gzip
import io
import lzma
import re
import subprocess
import sys
import zipfile

import pandas as pd
import pytest

from jaxph import DataError, datasets, read_table

EXPECTED = pd.DataFrame(
    {
        "region": ["Zürich", "Genève", "St Gallen", "Zürich"],
        "age": [40, 50, 60, 70],
        "deaths": [12, 1250, 0, 33],
        "years": [10234.5, 98765.25, 345.75, 1234567.5],
    }
)
HEADER = "region,age,deaths,years\n"
ROWS = [
    "Zürich,40,12,10234.5\n",
    "Genève,50,1250,98765.25\n",
    "St Gallen,60,0,345.75\n",
    "Zürich,70,33,1234567.5\n",
]
BODY = "".join(ROWS)
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(**files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def grouped(text, mark):
    return re.sub(r"(?<=\d)(?=(\d{3})+\b)", mark, text)


WITHOUT_NOTES = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "separate accents": CLEAN.replace("ü", "u\u0308", 1),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank rows at the end": CLEAN + "\n,,,\n  \n",
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in ["\t", ";", "|", ", "]},
    "aligned": CLEAN.replace("St Gallen", '"St Gallen"').replace(",", "   "),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "padded": CLEAN.replace(",", " ,\xa0"),
    "spaces in thousands": grouped(CLEAN, "\u202f"),
    "swiss thousands": grouped(CLEAN, "'"),
    "exponents": CLEAN.replace("1250", "1.25E+03"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "gzip in zip": zipped(table=gzip.compress(CLEAN.encode())),
}
WITH_NOTE = {
    "cp1252": (CLEAN.encode("cp1252"), "cp1252.*line 2 has 'Zürich"),
    "decimal commas": (GERMAN, "'years', a comma marks decimals"),
    "thousands points": (grouped(GERMAN, "."), "'deaths', 'years', a comma marks decimals"),
    "thousands commas": (grouped(CLEAN.replace(",", "\t"), ","), "a comma marks thousands"),
    "title": ("Deaths in Switzerland, 2020\n\n" + CLEAN, "Skipped line 1 .*on line 3"),
    "padded title": ("Table 1,,,\n,,,\n" + CLEAN, "Skipped line 1 "),
    "details": ("# Exported: 2024-05-01\nUser:,ann\n" + CLEAN, "Skipped lines 1-2"),
    "group names": ("Where,,Counts,\n" + CLEAN, "Skipped line 1 "),
    "units": (HEADER + ",years,persons,years\n" + BODY, "line 2 .* units"),
    "dashes for units": (HEADER + ",-,-,-\n" + BODY, "line 2 .* units"),
    "blank row": (HEADER + ROWS[0] + "\n" + "".join(ROWS[1:]), r"1 blank row \(line 3\)"),
    "footnotes": (CLEAN + "\nSource: FSO, 2021\n* Provisional\n", "Skipped lines 7-8"),
    "padded footnote": (CLEAN + "Counts are provisional,,,\n", "Skipped line 6"),
    "total": (CLEAN + "Total,,1295,1343913\n", "totals on line 6"),
    "header again": (HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]), r"repeated \(line 3\)"),
}
REFUSED = {
    "empty": (b"", "empty"),
    "header alone": (HEADER, "no rows of data"),
    "no header": (BODY, "Line 1 .* looks like data.*header=1"),
    "short row": (CLEAN + "Bern,80,5", "Line 6 .* has 3 fields where the table has 4"),
    "long row": (CLEAN.replace("1250", "1,250"), "Line 3 .* has 5 fields.*needs quotes"),
    "ragged throughout": (HEADER + BODY * 100 + "Bern,80\n" * 10_001, "Line 402 and thousands"),
    "open quote": (CLEAN.replace("Genève", '"Genève'), "Line 3 opens a quote"),
    "cyrillic": ("город,1\n".encode("cp1251"), "Line 1 is not UTF-8.*encoding="),
    "mixed encodings": (CLEAN.encode() + ROWS[1].encode("cp1252"), "mixed: line 6"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "gzip file is damaged"),
    "two files in a zip": (zipped(a=CLEAN, b=CLEAN), "holds 'a', 'b'"),
    "pickle": (b"\x80\x04\x95\x05", "pickle"),
    "old excel": (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls"),
    "web page": ("<!DOCTYPE html><p>Please log in", "web page"),
    "binary": (bytes(range(256)), "not a CSV"),
    "vast when unpacked": (gzip.compress(b"1\n" * 2**24 + b"1"), "Bytes after unpacking"),
    "too wide": ("a," * 20_000 + "a\n" + "1," * 20_000 + "1\n", "Columns: 20,001"),
    "vast by its gaps": ("a," * 999 + "a\n" + "1," * 999 + "1" + "\n" * 30_000, "Nearly all"),
}


@pytest.mark.parametrize("form", WITHOUT_NOTES)
def test_forms_that_need_no_note(read, form):
    frame = read(WITHOUT_NOTES[form])
    pd.testing.assert_frame_equal(frame, EXPECTED, check_exact=True)
    assert frame.attrs["notes"] == []


@pytest.mark.parametrize("form", WITH_NOTE)
def test_forms_that_are_read_with_a_note(read, form):
    content, note = WITH_NOTE[form]
    frame = read(content)
    pd.testing.assert_frame_equal(frame, EXPECTED, check_exact=True)
    assert re.search(note, " ".join(frame.attrs["notes"]))


@pytest.mark.parametrize("form", REFUSED)
def test_forms_that_are_refused_with_the_cause(read, form):
    content, message = REFUSED[form]
    with pytest.raises(DataError, match=f"table: .*{message}"):
        read(content)


@pytest.mark.parametrize("name", ["mgus", "denmark", "german_men", "road_deaths"])
def test_real_data_survive_a_continental_spreadsheet(read, name):
    text = datasets.load(name).to_csv(index=False)
    expected = pd.read_csv(io.StringIO(text))
    saved = "Tabelle 1\n\n" + expected.to_csv(index=False, sep=";", decimal=",") + "\nQuelle: Amt\n"
    frame = read(saved.encode("utf-16"))
    pd.testing.assert_frame_equal(frame, expected, check_exact=True, check_dtype=False)


def test_a_long_file_with_a_footnote_keeps_every_row(read):
    frame = read("a,b,c,d\n" + "".join(f"{i},1,2,3\n" for i in range(130_000)) + "Source: us\n")
    assert frame["a"].tolist() == list(range(130_000))


@pytest.mark.parametrize(
    ("city", "encoding"), [("Šiaulių", "cp1257"), ("Москва", "cp1251"), ("東京", "cp932")]
)
def test_a_named_encoding(read, city, encoding):
    assert read(f"city,n\n{city},1\n".encode(encoding), encoding=encoding)["city"][0] == city


def test_header_names_the_line(read):
    frame = read("a,b,c,d\n" + CLEAN, header=2)
    pd.testing.assert_frame_equal(frame, EXPECTED)


def test_names_keep_their_case_and_are_made_distinct(read):
    frame = read(' Age ,"Person\n years",n,n,\n1,2,3,4,5\n')
    assert list(frame) == ["Age", "Person years", "n_1", "n_2", "column_5"]
    assert len(frame.attrs["notes"]) == 2


def test_years_may_name_columns(read):
    assert list(read("region,1990,2000\nnorth,5,7\nsouth,2,3\n")) == ["region", "1990", "2000"]


def test_quoted_cells_hold_separators_quotes_and_line_ends(read):
    frame = read('cause,n,m\n"Falls, other",1,1\n"A ""b""\nc",2,2\n')
    assert frame["cause"].tolist() == ["Falls, other", 'A "b"\nc']


def test_a_last_row_with_gaps_is_data(read):
    frame = read(CLEAN + "St Gallen,,,\n")
    assert frame["region"].tolist() == [*EXPECTED["region"], "St Gallen"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "decimal must be one of"),
        ({"dates": "ymd"}, "dates must be one of"),
        ({"header": 0}, "counted from 1"),
        ({"header": True}, "counted from 1"),
        ({"header": 99}, "header is 99"),
        ({"sheet": "Data"}, "sheet .* does not apply to a text file"),
        ({"encoding": "klingon"}, "not a text encoding"),
        ({"encoding": "ascii"}, "Line 2 is not valid in the encoding ascii"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(DataError, match=message):
        read(CLEAN, **options)


def test_bad_paths(tmp_path):
    (tmp_path / "deaths.csv").write_text("a\n1\n")
    for path, message in [
        (tmp_path / "death.csv", r"Did you mean .*deaths\.csv"),
        (tmp_path, "is a folder"),
        ("https://example.invalid/deaths.csv", "Download the file"),
        (EXPECTED, "path of a file, not DataFrame"),
    ]:
        with pytest.raises(DataError, match=message):
            read_table(path)


def test_reading_does_not_import_jax(tmp_path):
    (tmp_path / "a.csv").write_text("a\n1\n")
    script = "import sys, jaxph; jaxph.read_table(sys.argv[1]); print('jax' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", script, tmp_path / "a.csv"], capture_output=True)
    assert run.stdout.strip() == b"False"
