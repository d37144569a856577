"""Files as people save them give the clean file's estimates."""

import gzip
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx
from support import FROM_R

from jaxph import datasets

ROAD = datasets.load("road_deaths")
CSV = ROAD.to_csv(index=False)
FIT = 'fit poisson data "deaths ~ year + age_group + sex" --exposure person_years'
HEADINGS = [" Year", "SEX ", "Age group", "Deaths", "Person-years"]


def with_thousands(mark, separator):
    years = [f"{number:,}".replace(",", mark) for number in ROAD["person_years"]]
    return ROAD.assign(person_years=years).to_csv(index=False, sep=separator)


def two_sheets(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"about": ["Road deaths"]}).to_excel(book, sheet_name="About")
        ROAD.to_excel(book, sheet_name="Deaths", index=False, startrow=2)


FORMS = {
    "byte-order mark": (CSV.encode("utf-8-sig"), ""),
    "UTF-16 with tabs": (CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), ""),
    "code page": (
        CSV.replace("female", "žena").replace("male", "muž").encode("cp1250"),
        "--encoding cp1250",
    ),
    "decimal commas": (
        ROAD.astype({"deaths": float}).to_csv(index=False, sep=";", decimal=","),
        "",
    ),
    "thousands": (with_thousands(",", ","), ""),
    "thousands with points": (with_thousands(".", ";"), "--decimal ,"),
    "title, blank rows and footnote": (f"Road deaths\n\n{CSV}\n\nSource: ABS\n", ""),
    "named header line": (f"a,b,c,d,e\n{CSV}", "--header 2"),
    "padded and cased headers": (ROAD.to_csv(index=False, header=HEADINGS), ""),
    "missing": (
        f"{CSV}2001,male,60+,n/a,5\n2001,male,60+,-99,5\n2001,male,60+,<5,5\n",
        "--missing -99 --missing <5",
    ),
    "gzip": (gzip.compress(CSV.encode()), ""),
    "Excel": (two_sheets, "--sheet deaths"),
    "Parquet": (ROAD.to_parquet, ""),
    "Stata": (ROAD.to_stata, ""),
}


@pytest.mark.parametrize("form", FORMS)
def test_messy_forms_give_the_clean_estimates(jaxph, form):
    content, options = FORMS[form]
    if callable(content):
        with open("data", "wb") as file:
            content(file)
    else:
        Path("data").write_bytes(content if isinstance(content, bytes) else content.encode())
    found, r = jaxph.tables(f"{FIT} {options}"), FROM_R["road_poisson"]
    assert found["estimates"]["estimate"]["year"] == approx(r["coef"]["t"])
    assert found["statistics"]["loglik"].item() == approx(r["loglik"])


def test_an_ambiguous_number_names_the_flag_alone(jaxph):
    Path("data").write_text('y\n"1,234"\n"5,678"\n')
    assert jaxph.error('fit poisson data "y ~ 1"').endswith("--decimal '.' or --decimal ','.")


def test_dates_as_entry_and_exit(jaxph):
    Path("cohort.csv").write_text(
        "Born,Entry,Exit,Died\n"
        "01/01/2020,01/02/2020,11/02/2020,1\n"
        "01/01/2020,01/03/2020,01/04/2020,1\n"
        "01/01/2020,05/01/2020,05/02/2020,0\n"
    )
    formula = "Surv(days(entry - born), days(exit - born), died)"
    line = f'fit piecewise cohort.csv "{formula}" --breaks 0,40,200'
    assert "--dates 'dmy'" in jaxph.error(line)
    # The spells run from day 31 to 41, from 60 to 91 and from 4 to 35.
    found = jaxph.tables(f"{line} --dates dmy")["baseline"]["estimate"]
    assert found.tolist() == approx([0, 2 / 32])


def test_codes_stay_text(jaxph):
    Path("causes.csv").write_text("ICD,n,t\n410.1,2,10\n410.10,6,10\n")
    line = "standardize rates causes.csv --events n --exposure t --by icd --text icd"
    found = jaxph.tables(line)["estimates"].set_index("icd")["estimate"]
    assert found.to_dict() == approx({"410.1": 0.2, "410.10": 0.6})


def test_where_counts_the_rows_left_out(jaxph):
    Path("data").write_text("Group,n,t\na,1,10\nb,2,10\n,4,10\nc,8,10\n")
    found = jaxph.tables("standardize rates data --events n --exposure t --where \"group != 'a'\"")
    assert found["estimates"]["events"].item() == 10
    assert "Kept 2 of 4 rows" in found["notes"] and "1 with a missing value" in found["notes"]


def test_errors_give_the_files_own_lines(jaxph):
    Path("data").write_text("Title\n\ny,x\n1,2\n\n-3,4\n5,6\n")
    assert "in row 6." in jaxph.error('fit poisson data "y ~ x" --where "x > 2"')


def test_names_that_differ_only_in_case(jaxph):
    Path("data").write_text('n,N,Time,TIME,"a, b"\n1,5,10,20,x\n')
    line = "standardize rates data --events N"
    found = jaxph.tables(f"{line} --exposure TIME --by '`A, B`'")["estimates"]
    assert found[["A, B", "estimate"]].iloc[0].tolist() == ["x", 0.25]
    assert "'time' could be 'Time' or 'TIME'" in jaxph.error(f"{line} --exposure time")


def test_a_column_typed_in_two_ways(jaxph):
    Path("data").write_text("Count,Other\n4,1\n")
    found = jaxph.tables("standardize rates data --events count --exposure COUNT")["estimates"]
    assert found["estimate"].item() == 1


def test_notes_on_the_file_come_before_an_error(jaxph):
    Path("data").write_text("y,x\n1,1\n2,2\n<5,3\n")
    note, error = jaxph('fit poisson data "y ~ x"').err.splitlines()
    assert note.endswith("name them with --missing.") and "'<5'" in error


def test_a_file_without_a_header(jaxph):
    Path("data").write_text("2019;a;6;10\n2019;b;4;10\n")
    line = "standardize rates data --events n --exposure t"
    assert "list the 4 columns with --names." in jaxph.error(line)
    assert jaxph.tables(f"{line} --names year,group,n,t")["estimates"]["estimate"].item() == 0.5


def test_where_finds_a_decimal_in_single_precision(jaxph):
    pd.DataFrame({"dose": [0.1, 0.2], "n": [3, 5], "t": 10}, dtype="float32").to_stata("data")
    found = jaxph.tables('standardize rates data --events n --exposure t --where "dose <= 0.1"')
    assert found["estimates"]["events"].item() == 3
