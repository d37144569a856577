"""`jaxph life-table`."""

import shlex
from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose
from support import external

import jaxph as jp

COUNTS = "Counts(age, where(age < 99, age + 1, np.inf), deaths, person_years)"


def test_two_hmd_files_give_life_expectancy_by_year_and_its_figure(jaxph):
    files = [external(f"LTU.{name}_1x1.txt") for name in ("Deaths", "Exposures")]
    deaths, exposures = (shlex.quote(str(path)) for path in files)
    line = f"life-table {deaths} --hmd-exposures {exposures} --close kannisto"
    found = jaxph.tables(f"{line} --plot e0.svg")["life_expectancy"]
    formula = "Counts(age_start, age_end, deaths, exposure) ~ sex + year"
    wanted = jp.life_table(formula, jp.read_hmd(*files), sex="sex", close="kannisto")
    assert len(found) == 124
    pd.testing.assert_frame_equal(
        found, wanted.query("start == 0")[list(found)].reset_index(drop=True)
    )
    assert "Life expectancy at birth, in years" in Path("e0.svg").read_text()


def test_the_text_compares_populations_and_a_file_holds_their_tables(jaxph):
    line = f'life-table example:denmark "{COUNTS} ~ sex + year" --sex sex --age 65 --level 0.9'
    text = jaxph.text(f"{line} --report page.html")
    assert "Life expectancy at 65, with 90% intervals" in text and "18 populations" in text
    assert "<img" in Path("page.html").read_text()
    jaxph.text(f"{line} --output tables.csv")
    rows = jp.datasets.load("denmark")
    wanted = jp.life_table(f"{COUNTS} ~ sex + year", rows, sex="sex", level=0.9)
    assert_allclose(pd.read_csv("tables.csv").iloc[:, 1:], wanted.iloc[:, 1:])


def test_one_population_or_a_few_without_years(jaxph):
    line = f'life-table example:denmark --where "year == 1996" --plot e.svg "{COUNTS}'
    text = jaxph.text(f'{line}"')
    assert "Added up" in text and "Life table, with 95% intervals" in text
    assert len(jaxph.tables(f'{line} ~ sex"')["life_expectancy"]) == 2
    assert "female" in Path("e.svg").read_text()


def test_a_population_without_the_age_is_counted(jaxph):
    line = f'life-table example:denmark "{COUNTS} ~ sex + year" --where "age > 0 or year > 1988"'
    assert "leaves out 2 populations" in jaxph.tables(line)["notes"]


def test_a_note_keeps_the_keys_of_its_groups(jaxph):
    line = f'life-table example:denmark "{COUNTS} ~ year + sex" --where "age < 99 or year > 1988"'
    assert "(year=1988 sex='female'; year=1988 sex='male')" in jaxph.tables(line)["notes"]


def test_mistakes(jaxph):
    line = f'life-table example:denmark "{COUNTS} ~ sex + year"'
    assert "Give a formula" in jaxph.error("life-table example:denmark")
    assert "No age group starts at --age 120" in jaxph.error(f"{line} --age 120")
    assert "--time 'age'" in jaxph.error(f"{line} --time age")
