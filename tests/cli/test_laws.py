"""`jaxph laws`, and the Q test."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
from pytest import approx
from scipy.integrate import simpson
from support import REFERENCE, external


def test_raw_hmd_files_give_a_ranked_table_and_a_figure(jaxph):
    files = [shlex.quote(str(external(f"LTU.{n}_1x1.txt"))) for n in ("Deaths", "Exposures")]
    jaxph.text(
        f'laws {files[0]} "Counts(age_start, age_end, deaths, exposure)" --by sex '
        f'--hmd-exposures {files[1]} --where "1988 <= year <= 1996 and age_start < 85" '
        "--infant --criterion q --period year --output laws.csv --plot laws.svg"
    )
    table = pd.read_csv("laws.csv")
    best = pd.read_csv(REFERENCE / "laws_best_q.csv").query("ages == 'single'")
    assert len(table) == 90
    for sex, ranked in table.groupby("sex"):
        assert ranked["rank"].tolist() == list(range(1, 46))
        assert ranked["q"].round(6).is_monotonic_increasing
        assert ranked["q"].iloc[0] == approx(best.loc[best["sex"] == sex, "q"].min(), rel=0.01)
    assert "male: hougaard" in Path("laws.svg").read_text()


def test_chosen_laws_and_the_q_test(jaxph):
    data = (
        'example:denmark "Counts(age, age + 1, deaths, person_years)" --period year --criterion q '
        "--where \"15 <= age and sex == 'male'\" --infant"
    )
    laws = jaxph.tables(f"laws {data} --families weibull,logit --transforms 1,gompertz")["laws"]
    assert sorted(laws["family"] + " " + laws["transform"].astype(str)) == [
        *("logit 1", "logit gompertz", "weibull 1", "weibull gompertz")
    ]
    line = f"fit parametric {data} --transform gompertz --q-test 128 --no-refit --resample periods"
    found = jaxph.tables(line)
    listed = laws.query("family == 'weibull' and transform == 'gompertz'")["q"].item()
    assert found["q_test"]["statistic"].item() == approx(listed, rel=1e-4)
    assert "--wild, with refitting, keeps the level" in found["notes"]
    line = f"fit parametric {data} --transform gompertz --q-test 128"
    assert "with refitting, wild" in jaxph.text(line)
    assert "with refitting: 128" in jaxph.text(f"{line} --no-wild")


def test_wide_age_groups(jaxph):
    ages = np.arange(40, 100, 10.0)
    fine = ages[:, None] + np.linspace(0, 10, 201)
    alive = 1e5 * np.exp(-np.exp(-10) * np.expm1(0.1 * fine) / 0.1)
    table = {"age": ages, "deaths": alive[:, 0] - alive[:, -1], "years": simpson(alive, x=fine)}
    pd.DataFrame(table).to_csv("table.csv", index=False)
    data = 'table.csv "Counts(age, age + 10, deaths, years)"'
    line = f"fit parametric {data} --transform gompertz"
    assert "--within 'survivors'" in jaxph.tables(line)["notes"]
    found = jaxph.tables(f"{line} --within survivors")["estimates"]
    assert found["estimate"].tolist() == approx([-10, 0.1], rel=1e-5)
    laws = jaxph.tables(f"laws {data} --families weibull --transforms gompertz --within survivors")
    assert laws["laws"]["deviance"].item() == approx(0, abs=1e-6)
