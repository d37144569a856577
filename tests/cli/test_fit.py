"""Each model and each of its options reaches the library."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from support import FROM_R

from jaxph import datasets

BREAKS = "--breaks 0,12,24,60,120,240,432"
MAIN_JOB = f'fit piecewise example:mgus "Surv(followup, death) ~ age + sex" {BREAKS}'
ROAD = 'example:road_deaths "deaths ~ year + age_group + sex" --exposure person_years'
UNIONS = (
    'example:first_union_simulated "LifeTable(age, age + 1, {}, at_risk, withdrawn) '
    '~ religion + education + cohort"'
)
ANY_UNION = "fit piecewise " + UNIONS.format("marriage + cohabitation")


def test_main_job_prints_ratios_baseline_and_statistics(jaxph):
    # The figures are R's, in mgus_piecewise.
    lines = [" ".join(line.split()) for line in jaxph.text(MAIN_JOB).splitlines()]
    assert "sex[T.male] 1.427 1.255 1.623 0.35583 0.065582 <0.0001" in lines
    assert "0 12 0.00010064 0.00005831 0.00017368" in lines
    assert "Log-likelihood -5485.747, AIC 10987.495, BIC 11029.356" in lines


def test_piecewise_tables(jaxph):
    r, tables = FROM_R["mgus_piecewise"], jaxph.tables(f"{MAIN_JOB} --robust --level 0.9")
    age = tables["estimates"].loc["age"]
    assert age["std_error"] == approx(r["se_robust"]["age"], rel=1e-6)
    assert age["lower"] == approx(r["coef"]["age"] - 1.6448536 * r["se_robust"]["age"], rel=1e-6)
    assert np.log(tables["baseline"]["estimate"]).tolist() == approx([*r["coef"].values()][:6])
    assert tables["statistics"]["loglik"].item() == approx(r["loglik"])


def test_strata_and_a_number_of_intervals(jaxph):
    line = 'fit piecewise example:mgus "Surv(followup, death) ~ age"'
    found = jaxph.tables(f"{line} {BREAKS} --strata sex")["statistics"]
    assert found["loglik"].item() == approx(FROM_R["mgus_stratified"]["loglik"])
    assert len(jaxph.tables(f"{line} --breaks 6")["baseline"]) == 6


def test_fixed_shifts(jaxph):
    found = jaxph.tables(f"{ANY_UNION} --shift education:higher=2 --shift religion:regular=1")
    assert found["statistics"]["deviance"].item() == approx(
        FROM_R["first_union"]["Ts + Z"]["deviance"]
    )


def test_estimated_shifts(jaxph):
    line = f"{ANY_UNION} --shift education,religion --step 1 --within -3,3"
    shifts = jaxph.tables(line)["shifts"].set_index("level")["estimate"]
    # The data were simulated with these shifts from higher education and from non-attendance.
    assert shifts[["primary", "secondary", "regular"]].tolist() == [-2, -2, 1]


def test_a_shifted_level_may_be_a_number(jaxph):
    unions = datasets.load("first_union_simulated")
    unions.assign(
        years=unions["education"].map({"primary": 6, "secondary": 12, "higher": 16})
    ).to_csv("unions.csv", index=False)
    line = ANY_UNION.replace("example:first_union_simulated", "unions.csv")
    found = jaxph.tables(f"{line} --shift years:16=2,religion:regular=1")["statistics"]
    assert found["deviance"].item() == approx(FROM_R["first_union"]["Ts + Z"]["deviance"])


def test_classes_of_competing_risks(jaxph):
    line = "fit competing " + UNIONS.format("[marriage, cohabitation]")
    found = jaxph.tables(f"{line} --baseline proportional --effects shared")["statistics"]
    r = FROM_R["first_union_competing"]["T + C + Z"]
    assert found[["deviance", "df_resid"]].iloc[0].tolist() == approx([r["deviance"], r["df"]])


def test_causes_that_are_numbers(jaxph):
    mgus = datasets.load("mgus")
    codes = mgus["outcome"].map({"progression": 1, "death": 2}).fillna(9)
    mgus.assign(outcome=codes).to_csv("coded.csv", index=False)
    line = f'fit competing coded.csv "Surv(months, outcome) ~ age + sex" {BREAKS}'
    found = jaxph.tables(f"{line} --censored 9 --save fit.json")["estimates"]["estimate"]
    r = FROM_R["mgus_competing"]
    assert found["2:age"] == approx(r["death"]["coef"]["age"])
    new = "predict fit.json --new age=70 --new sex=male --times 6"
    alone = jaxph.tables(f"{new} --kind survival --without 2")["predictions"]["estimate"].item()
    b = r["progression"]["coef"]
    assert alone == approx(np.exp(-6 * np.exp(b["k1"] + 70 * b["age"] + b["male"])))


def test_parametric(jaxph):
    line = 'fit parametric example:mgus "Surv(followup, death) ~ age + sex"'
    # A gamma frailty of variance 1 makes the law log-logistic.
    found = jaxph.tables(f"{line} --family gamma --transform 1 --fixed rho2=1 --start beta=1")
    r = FROM_R["mgus_loglogistic"]
    assert found["estimates"]["estimate"][["beta", "age"]].tolist() == approx([r["beta"], r["age"]])


def test_poisson_with_clusters(jaxph):
    found = jaxph.tables(f"fit poisson {ROAD} --cluster year")["estimates"].loc["year"]
    r = FROM_R["road_poisson"]
    assert [found["estimate"], found["std_error"]] == approx(
        [r["coef"]["t"], r["se_cluster_year"]["t"]]
    )


def test_negative_binomial(jaxph):
    found = jaxph.tables(f"fit negative-binomial {ROAD}")["estimates"]["estimate"]
    assert found["alpha"] == approx(FROM_R["road_negative_binomial"]["alpha"], rel=1e-5)


@pytest.fixture
def simulated(jaxph):
    random = np.random.default_rng(3)
    x, size = random.normal(size=60).round(2), random.integers(5, 9, 60)
    y = np.minimum(random.poisson(size * np.exp(x / 3 - 1)) * (random.random(60) < 0.7), size)
    frame = pd.DataFrame({"x": x, "size": size, "y": y})
    frame.to_csv("simulated.csv", index=False)
    return frame


def test_zero_inflated(jaxph, simulated):
    line = 'fit zero-inflated simulated.csv "y ~ x" --exposure size --inflation x'
    x = sm.add_constant(simulated["x"])
    peer = sm.ZeroInflatedPoisson(simulated["y"], x, x, exposure=simulated["size"])
    expected = peer.fit(disp=0, maxiter=500, gtol=1e-6).llf
    assert jaxph.tables(line)["statistics"]["loglik"].item() == approx(expected)


def test_logistic(jaxph, simulated):
    found = jaxph.tables('fit logistic simulated.csv "y ~ x" --trials size')["estimates"]
    peer = smf.glm("y + I(size - y) ~ x", simulated, family=sm.families.Binomial()).fit()
    assert found["estimate"].tolist() == approx(peer.params.tolist())


def test_least_squares_and_weights(jaxph, simulated):
    def column(options, name):
        return jaxph.tables(f'fit least-squares simulated.csv "y ~ x" {options}')["estimates"][name]

    repeated = smf.ols("y ~ x", simulated.loc[simulated.index.repeat(simulated["size"])]).fit()
    assert column("--weights size", "std_error").tolist() == approx(repeated.bse.tolist())
    survey = smf.wls("y ~ x", simulated, weights=simulated["size"]).fit(cov_type="HC0")
    expected = survey.bse * np.sqrt(60 / 59)
    assert column("--survey-weights size", "std_error").tolist() == approx(expected.tolist())
    known = smf.wls("y ~ x", simulated, weights=1 / simulated["size"] ** 2).fit()
    assert column("--sd size", "estimate").tolist() == approx(known.params.tolist())


def test_bootstrap(jaxph):
    line = f"fit poisson {ROAD} --bootstrap 400 --bootstrap-kind parametric"
    first, again, other = (jaxph.tables(f"{line} --seed {s}")["bootstrap"] for s in (1, 1, 2))
    assert first["std_error"]["year"] == approx(FROM_R["road_poisson"]["se"]["t"], rel=0.15)
    assert first.equals(again) and not first.equals(other)
    basic = jaxph.tables(f"{line} --bootstrap-method basic")["bootstrap"]
    assert basic["lower"].tolist() == approx((2 * first["estimate"] - first["upper"]).tolist())


def test_groups_with_one_that_fails_and_one_on_a_limit(jaxph):
    Path("groups.csv").write_text(
        "g,x,y\na,0,2\na,0,4\na,1,6\na,1,12\nb,0,-1\nb,1,2\nc,0,3\nc,0,4\nc,1,0\nc,1,0\n"
    )
    line = 'fit poisson groups.csv "y ~ x" --by g'
    found = jaxph.tables(f"{line} --bootstrap 20 --bootstrap-kind parametric --plot groups.png")
    assert found["estimates"].query("g == 'a'")["ratio"]["x"] == approx(3)
    assert found["statistics"]["status"].tolist() == ["converged", "failed", "boundary"]
    assert "Group 'b': 'y' is negative or not finite in row 6." in found["notes"]
    assert "Group 'c': No finite estimate exists for x" in found["notes"]
    assert found["bootstrap"].query("g == 'a'")["ratio"]["x"] == approx(3)
    assert "fits[key]" not in found["notes"]
    assert Path("groups.png").read_bytes().startswith(b"\x89PNG")


def test_a_fit_that_fails_names_the_flag(jaxph):
    assert "--max-steps 1000" in jaxph.error(f"fit poisson {ROAD} --max-steps 1")
