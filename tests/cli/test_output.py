"""Every format keeps the notes, and keeps labels as text."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest
from openpyxl import load_workbook
from pytest import approx

from jaxph import datasets

FIT = 'fit poisson data.csv "n ~ 1" --exposure t'
RATES = "standardize rates labels.csv --events n --exposure t --by label"
NOTES = ("Skipped line 1", "with a missing value in 'n'")
LABELS = ["=1+1", "\x1b[31mred", "[bold]x[/red]", "<script>alert(1)</script>", r"$\oops{$"]


@pytest.fixture(autouse=True)
def files(jaxph):
    Path("data.csv").write_text("Title\n\nn,t\n2,10\n4,10\nNA,10\n")
    pd.DataFrame({"label": LABELS, "n": range(1, 6), "t": 100}).to_csv("labels.csv", index=False)


@pytest.mark.parametrize("name", ["out.txt", "out.json", "out.xlsx", "out.csv"])
def test_notes_are_in_the_file_or_on_stderr(jaxph, name):
    done = jaxph(f"{FIT} --output {name} --report page.html")
    assert (done.status, done.out) == (0, "")
    places = [done.err, Path("page.html").read_text().replace("&#x27;", "'")]
    if name == "out.xlsx":
        places.append(" ".join(pd.read_excel(name, "Notes")["note"]))
    elif name != "out.csv":
        places.append(Path(name).read_text())
    assert all(note in place for note in NOTES for place in places)


def test_text_has_its_notes_once(jaxph):
    done = jaxph(FIT)
    assert [done.out.count(note) for note in NOTES] == [1, 1] and done.err == ""


def test_csv_is_one_table_and_names_the_others(jaxph):
    done = jaxph(f"{FIT} --format csv")
    assert pd.read_csv(io.StringIO(done.out))["std_error"].item() == approx(6**-0.5, rel=1e-9)
    assert "--table gives statistics" in done.err and all(note in done.err for note in NOTES)
    chosen = jaxph.text(f"{FIT} --format csv --table statistics")
    assert pd.read_csv(io.StringIO(chosen))["n_rows"].item() == 2


def test_labels_stay_text(jaxph):
    text = jaxph.text(f"{RATES} --report page.html --plot figure.svg")
    assert "\x1b" not in text and r"\x1b[31mred" in text and "[bold]x[/red]" in text
    page = Path("page.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "data:image/png" in page
    assert "<script" not in Path("figure.svg").read_text()
    assert "\n'=1+1," in jaxph.text(f"{RATES} --format csv")
    jaxph.text(f"{RATES} -o out.xlsx")
    assert {cell.data_type for cell in load_workbook("out.xlsx").active["A"]} == {"s"}
    rows = json.loads(jaxph.text(f"{RATES} --format json"))["tables"]["estimates"]
    assert sorted(row["label"] for row in rows) == sorted(LABELS)


def test_csv_cannot_steer_the_terminal_and_a_file_keeps_its_labels(jaxph):
    done = jaxph(f"{RATES} --format csv")
    assert "\x1b" not in done.out and r"\x1b[31mred" in done.out and "spelled out" in done.err
    jaxph.text(f"{RATES} --output out.csv")
    assert "\x1b[31mred" in Path("out.csv").read_text()


def test_messages_cannot_steer_the_terminal(jaxph):
    for line in (f"{RATES} --where 'n > 0 #\x1b[2J' --format json", f"{RATES} --\x1b[2J"):
        assert r"\x1b[2J" in (err := jaxph(line).err) and "\x1b" not in err


def test_a_part_that_fails_loses_no_other(jaxph):
    done = jaxph(f"{FIT} --plot figure.png --plot-kind bootstrap --save fit.json")
    assert done.status == 1 and "no figure" in done.err
    assert "Intercept" in done.out and Path("fit.json").exists()


def test_progress_goes_to_stderr(jaxph):
    done = jaxph(f"{FIT} --bootstrap 3000 --progress --format json")
    assert "Bootstrap: 3,000 of 3,000" in done.err and "bootstrap" in json.loads(done.out)["tables"]


def test_data_sets(jaxph):
    assert "Credit: Robert Kyle" in jaxph.text("datasets")
    assert "Credit: Robert Kyle" in jaxph("datasets mgus -o mgus.csv").err
    pd.testing.assert_frame_equal(pd.read_csv("mgus.csv"), datasets.load("mgus"))
