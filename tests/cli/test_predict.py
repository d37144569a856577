"""`jaxph predict`, from a fit that the command line saved."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.special import gamma
from support import FROM_R

R = FROM_R["mgus_piecewise"]
MAN = "predict fit.json --new age=70 --new sex=male"


@pytest.fixture(autouse=True)
def saved(jaxph):
    jaxph.text(
        'fit piecewise example:mgus "Surv(followup, death) ~ age + sex" '
        "--breaks 0,12,24,60,120,240,432 --save fit.json"
    )


def test_rows_from_a_file_keep_their_columns_and_lines(jaxph):
    Path("new.csv").write_text("Patients\n\nID, AGE ,Sex,time\n007,60,female,1\n008,70,male,2\n")
    found = jaxph.tables("predict fit.json new.csv --times 6,60,100,300 --plot s.png")
    man = found["predictions"].query("ID == '008'")
    assert man["estimate"].tolist() == approx(R["survival_man_70"]["values"])
    assert set(man["row"]) == {5} and set(man["time_new"]) == {2}
    assert Path("s.png").exists()


def test_typed_rows_give_every_combination(jaxph):
    line = "predict fit.json --new age=60,70 --new sex=female,male --times 100 --start 60"
    found = jaxph.tables(line)["predictions"].set_index(["age", "sex"])["estimate"]
    survival = R["survival_man_70"]["values"]
    assert len(found) == 4 and found[70, "male"] == approx(survival[2] / survival[1])


def test_hazards_quantiles_and_life_tables(jaxph):
    hazard = np.exp(R["coef"]["k1"] + 70 * R["coef"]["age"] + R["coef"]["male"])

    def first(options, name="estimate"):
        return jaxph.tables(f"{MAN} {options}")["predictions"][name][0]

    assert first("--kind hazard --times 6") == approx(hazard)
    assert first("--quantile 0.1") == approx(-np.log(0.9) / hazard)
    assert first("--life-table", "survival") == approx(np.exp(-12 * hazard))


def test_a_quantile_from_each_rows_own_start(jaxph):
    hazard = np.exp(R["coef"]["k1"] + 70 * R["coef"]["age"] + R["coef"]["male"])
    found = jaxph.tables(f"{MAN} --new now=0,2 --start now --quantile 0.05")["predictions"]
    assert found["estimate"].tolist() == approx(np.array([0, 2]) - np.log(0.95) / hazard)


def test_life_expectancy_of_a_law(jaxph):
    jaxph.text('fit parametric example:mgus "Surv(followup, death) ~ age + sex" --save fit.json')
    r = FROM_R["mgus_weibull"]
    scale = np.exp(-(r["alpha"] + 70 * r["age"] + r["male"]) / r["beta"])
    found = jaxph.tables(f"{MAN} --life-expectancy 0")["predictions"]["estimate"].item()
    assert found == approx(scale * gamma(1 + 1 / r["beta"]), rel=1e-5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("predict fit.json --new age=70", "needs 'sex'"),
        (f"{MAN} --new aeg=3", "Did you mean 'age'?"),
        ("predict fit.json --new age=70 --new sex=man", "new level 'man'"),
        ("predict fit.json --new age=old --new sex=male", "'old'"),
        (f"{MAN} --new age", "as in --new age=60,70"),
        (f"{MAN} --ever", "--ever needs --quantile"),
        (f"{MAN} --quantile 0.5 --times 3", "--times does not go with --quantile"),
        (f"{MAN} --quantile 0.5 --life-table", "only one of"),
        (f"{MAN} --output fit.json", "would overwrite the input"),
        ("predict fit.json example:mgus --new age=70", "not both"),
        ("predict absent.json", "cannot be read"),
    ],
)
def test_bad_requests(jaxph, line, message):
    assert message in jaxph.error(line)


def test_a_damaged_fit(jaxph):
    Path("fit.json").write_text(Path("fit.json").read_text().replace("0.", "1.", 3))
    assert "damaged" in jaxph.error(MAN)
