"""Models whose saved files and results were recorded from the first release, commit 66a4e3c.

To record a new case, run `PYTHONPATH=FOLDER python tests/released_models.py FOLDER`, where FOLDER
is a copy of that commit. A case that has its files is never written again.
"""

import gzip
import json
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxph as jp

FOLDER = Path(__file__).with_name("saved") / "format1"
STATISTICS = ("loglik", "deviance", "pearson", "df_resid", "aic", "bic", "q", "n_rows", "n_params")


def patients():
    rows = jp.datasets.load("mgus").dropna().reset_index(drop=True)[:500]
    return rows.assign(
        band=np.where(rows.age < 65, "young", np.where(rows.age < 78, "middle", "old")),
        male=rows.sex == "male",
        clinic=rows.index % 23,
        copies=1 + rows.index % 3,
        sampling=0.5 + rows.index % 7 / 4,
        entry=(rows.index % 4 / 8 * rows.followup),
        code=rows.outcome.map({"censored": 9, "death": 1, "progression": 2}),
        spared=((rows.death == 0) & (rows.index % 3 == 0)).astype(int),
    )


def gaps():
    """No woman dies from month 24 to 60, and no man is followed beyond month 120."""
    rows = patients()
    quiet = ~rows.male & rows.followup.between(24, 60)
    cut = rows.male & (rows.followup > 110)
    return rows.assign(death=rows.death * ~(quiet | cut), followup=rows.followup.mask(cut, 110))


def uneven():
    """The men lack a band of age, and a cause."""
    return patients().query("not (male and (band == 'middle' or outcome == 'progression'))")


def roads():
    rows = jp.datasets.load("road_deaths")
    return rows.assign(
        sd=rows.deaths**-0.5,
        copies=1 + rows.index % 3,
        sampling=0.5 + rows.index % 7 / 4,
        even=(rows.person_years / 1e5).round(),  # Less variable than a Poisson count.
        day=pd.to_datetime(rows.year.astype(str) + "-07-01"),
    )


def unions():
    rows = jp.datasets.load("first_union_simulated")
    leaving = rows.marriage + rows.cohabitation + rows.withdrawn
    return rows.assign(years=rows.at_risk - leaving / 2)


def visits():
    """Counts with extra zeros. RandomState gives the same numbers in every NumPy."""
    draws = np.random.RandomState(1)
    x, group, years = draws.normal(size=120), np.arange(120) % 3, draws.uniform(1, 3, 120)
    counts = draws.poisson(years * np.exp(0.5 + 0.4 * x + 0.2 * group))
    kept = draws.uniform(size=120) > 1 / (1 + np.exp(0.8 - 0.6 * x))
    return pd.DataFrame({"x": x, "group": group, "years": years, "count": counts * kept})


def danes(query):
    rows = jp.datasets.load("denmark").query(f"year >= 1992 and {query}").reset_index(drop=True)
    return rows.assign(alive=(rows.person_years + rows.deaths / 2).round())


old_danes = partial(danes, "age >= 75")
adult_men = partial(danes, "sex == 'male' and age >= 50")
all_men = partial(danes, "sex == 'male' and age < 85")
infants = partial(jp.datasets.load, "ghana_kenya")


@dataclass
class Case:
    """`term` is the one to test and profile. `make(model, rows)` stands in for a plain fit."""

    model: object
    data: Callable
    term: str | None
    options: dict = field(default_factory=dict)
    make: Callable | None = None
    # Rising times within the data, for hazard models.
    times: tuple = ()
    # Picks the fitted rows from which those to predict are taken.
    where: str | None = None
    # The first row to predict has `male` against its `sex`, and so needs an aliased term.
    contradicts: bool = False

    def fit(self):
        if self.make:
            return self.make(self.model, self.data())
        return self.model.fit(self.data(), **self.options)

    def new(self):
        rows = self.data().query(self.where) if self.where else self.data()
        rows = rows.iloc[np.linspace(0, len(rows) - 1, 4).astype(int)].reset_index(drop=True)
        return rows.assign(male=rows.male ^ (rows.index == 0)) if self.contradicts else rows


def group(key):
    def make(model, rows):
        return model.fit_by(rows, "sex")[key]

    return {"make": make, "where": f"sex == {key!r}"}


def published(params, with_cov, **arguments):
    def make(model, rows):
        fit = model.from_params(params, rows, **arguments)
        if not with_cov:
            return fit
        terms = fit.params.index
        lags = np.abs(np.subtract.outer(np.arange(len(terms)), np.arange(len(terms))))
        cov = pd.DataFrame(0.01 * 0.5**lags, terms, terms)
        return model.from_params(params, rows, cov=cov, **arguments)

    return make


def best_law(model, rows):
    laws = jp.compare_laws(model.formula, rows, families="weibull", transforms=[1, 9], by="sex")
    return laws.best("male")


def rate(model, terms, term="year", outcome="deaths", **case):
    return Case(model(f"{outcome} ~ {terms}", exposure="person_years"), roads, term, **case)


def records(terms, term="hgb", data=patients, outcome="followup, death", model=None, **case):
    arguments = {"breaks": [0, 24, 60, 120, 430], **(model or {})}
    hazards = jp.PiecewiseExponential(f"Surv({outcome}) ~ {terms}", **arguments)
    return Case(hazards, data, term, times=(12, 30, 50, 100), **case)


def causes(terms, term, data=patients, event="outcome", model=None, **case):
    arguments = {"breaks": [0, 24, 60, 120, 430], **(model or {})}
    hazards = jp.CompetingRisks(f"Surv(months, {event}) ~ {terms}", **arguments)
    return Case(hazards, data, term, times=(12, 30, 50, 100), **case)


def table(model, outcome, term, options=None, **arguments):
    hazards = model(f"{outcome} ~ cohort", breaks=arguments.pop("breaks", AGES), **arguments)
    return Case(hazards, unions, term, options or {}, times=(18, 20.5, 23, 27), where="age < 28")


def law(formula, data, term, times=(76, 80, 85, 90), options=None, make=None, **arguments):
    model, aliased = jp.Parametric(formula, **arguments), "sex + male" in formula
    return Case(model, data, term, options or {}, make, times, contradicts=aliased)


AGES, COHORT = [15, 19, 22, 25, 36], "cohort[T.1948-62]"
UNIONS = "LifeTable(age, age + 1, marriage + cohabitation, at_risk, withdrawn)"
TWO_LIFE_TABLE = "LifeTable(age, age + 1, [marriage, cohabitation], at_risk, withdrawn)"
TWO_COUNTS = "Counts(age, age + 1, [marriage, cohabitation], years)"
DEATHS = "Counts(age, age + 1, deaths, person_years)"
MONTHS = (12, 30, 50, 100)
LOG_BASELINE = np.array([-5.0, -5.5, -5.25, -4.75])

REGRESSIONS = {
    "poisson_year_squared": rate(
        jp.Poisson, "year + I(year**2) + age_group + sex", "sex[T.male]", options={"robust": True}
    ),
    "poisson_contrasts": rate(
        jp.Poisson,
        "center(year) * C(age_group, contr.sum) + C(sex, contr.treatment(base='male'))"
        " + C(year % 3, contr.helmert) + C(year // 4, contr.poly)",
        "center(year)",
        options={"cluster": "year"},
    ),
    "poisson_aliased": rate(
        jp.Poisson, "year + I(2 * year) + age_group + sex", options={"weights": "copies"}
    ),
    "poisson_no_intercept": rate(
        jp.Poisson,
        "0 + age_group:sex + years(day) + C(year % 3, contr.diff, levels=[2, 0, 1])",
        "years(day)",
        options={"survey_weights": "sampling"},
    ),
    "poisson_adam_stopped": rate(
        jp.Poisson, "year + age_group + sex", options={"solver": jp.Adam(steps=30, finish=False)}
    ),
    "negative_binomial": rate(jp.NegativeBinomial, "year + age_group + sex"),
    "negative_binomial_alpha_zero": rate(
        jp.NegativeBinomial, "year + age_group + sex", outcome="even"
    ),
    "zero_inflated": Case(
        jp.ZeroInflatedPoisson("count ~ x + C(group)", exposure="years", inflation="scale(x)"),
        visits,
        "x",
    ),
    "zero_inflated_on_limit": rate(jp.ZeroInflatedPoisson, "year + age_group + sex"),
    "logistic_splines": Case(
        jp.Logistic("death ~ bs(age, df=4) + cr(hgb, df=3) + cc(clinic, df=3) + mspike"),
        patients,
        "mspike",
    ),
    "logistic_separated": Case(
        jp.Logistic("death ~ spared + hgb + male"),
        patients,
        "hgb",
        where="spared == 1 or index < 9",
    ),
    "logistic_aliased": Case(
        jp.Logistic("death ~ sex + male + hgb"), patients, "hgb", contradicts=True
    ),
    "logistic_trials": Case(
        jp.Logistic("marriage ~ poly(age, 2) + cohort", trials="at_risk"),
        unions,
        COHORT,
        {"cluster": "age", "survey_weights": "years"},
    ),
    "logistic_group_lacks_level": Case(
        jp.Logistic("death ~ band + hgb"), uneven, "hgb", **group("male")
    ),
    "least_squares": Case(
        jp.LeastSquares("log(deaths / person_years) ~ year + age_group + sex"), roads, "year"
    ),
    "least_squares_sd": Case(
        jp.LeastSquares("log(deaths / person_years) ~ year + age_group + sex", sd="sd"),
        roads,
        "year",
    ),
    "least_squares_clusters": Case(
        jp.LeastSquares("deaths ~ year + age_group + sex"), roads, "year", {"cluster": "year"}
    ),
}

PIECEWISE = {
    "piecewise": records("sex + hgb", outcome="entry, followup, death"),
    "piecewise_chosen_breaks": records(
        "bs(age, df=3) + sex * scale(hgb)",
        "scale(hgb)",
        model={"breaks": 4},
        options={"weights": "copies"},
    ),
    "piecewise_strata_clusters": records(
        "age + hgb", model={"strata": "sex"}, options={"cluster": "clinic"}
    ),
    "piecewise_strata_survey": records(
        "age + hgb",
        model={"strata": ["male", "band"], "breaks": [0, 24, 60, 120, np.inf]},
        options={"survey_weights": "sampling"},
    ),
    "piecewise_aliased_by_strata": records("male + hgb", model={"strata": "sex"}, contradicts=True),
    "piecewise_separated": records("spared + hgb", where="spared == 1 or index < 9"),
    "piecewise_empty_and_unexposed": records(
        "age + hgb", data=gaps, model={"strata": "sex"}, options={"robust": True}
    ),
    "piecewise_group_lacks_level": records("band", "band[T.young]", uneven, **group("male")),
    "piecewise_adam_stopped": records(
        "sex + hgb", options={"solver": jp.Adam(steps=30, finish=False)}
    ),
    "piecewise_published": records(
        "sex + hgb",
        make=published({"sex[T.male]": 0.25, "hgb": -0.05}, False, log_baseline=LOG_BASELINE),
    ),
    "piecewise_published_aliased": records(
        "sex + hgb",
        make=published({"sex[T.male]": np.nan, "hgb": -0.05}, True, log_baseline=LOG_BASELINE),
    ),
    "piecewise_no_covariates": Case(
        jp.PiecewiseExponential("Counts(age_start, age_end, deaths, months) ~ 1"),
        infants,
        None,
        times=(0.5, 2, 6, 9),
    ),
    "shift_fixed_records": records("sex + hgb", model={"shift": {"sex": {"male": -7.5}}}),
    "shift_whole_records": records(
        "sex + hgb", model={"shift": jp.Shift("sex", step=12, within=(-24, 24))}
    ),
    "shift_fractional_records": records(
        "sex + hgb", model={"shift": jp.Shift("sex", step=None, within=(-6, 6))}
    ),
    "shift_fixed_across_breaks": table(
        jp.PiecewiseExponential,
        UNIONS,
        COHORT,
        {"robust": True},
        shift={"education": {"higher": 1.5}, "religion": {"regular": 1}},
    ),
    "shift_whole_table_on_limit": table(
        jp.PiecewiseExponential,
        UNIONS,
        COHORT,
        breaks=None,
        shift=jp.Shift(["education", "cohort"], within=(-2, 2)),
    ),
    "shift_fractional_table": table(
        jp.PiecewiseExponential,
        "Counts(age, age + 1, marriage, years)",
        COHORT,
        shift=jp.Shift("education", step=None),
    ),
}

COMPETING = {
    "competing_separate_separate": causes("sex + hgb", "death:hgb"),
    "competing_separate_shared": table(
        jp.CompetingRisks, TWO_COUNTS, COHORT, {"robust": True}, effects="shared", strata="religion"
    ),
    "competing_proportional_separate": table(
        jp.CompetingRisks,
        TWO_LIFE_TABLE,
        f"marriage:{COHORT}",
        baseline="proportional",
        shift=jp.Shift("education"),
    ),
    "competing_proportional_shared": causes(
        "sex + hgb",
        "hgb",
        event="code",
        model={"baseline": "proportional", "effects": "shared", "censored": 9},
        options={"cluster": "clinic"},
    ),
    "competing_equal_separate": table(
        jp.CompetingRisks, TWO_COUNTS, f"marriage:{COHORT}", baseline="equal"
    ),
    "competing_equal_shared": table(
        jp.CompetingRisks, TWO_LIFE_TABLE, COHORT, baseline="equal", effects="shared"
    ),
    "competing_group_lacks_cause": causes("age + hgb", "death:hgb", uneven, **group("male")),
    "competing_published_with_cov": causes(
        "sex + hgb",
        "death:hgb",
        model={"shift": {"sex": {"male": 6}}},
        make=published(
            {
                "death:sex[T.male]": 0.25,
                "death:hgb": -0.05,
                "progression:sex[T.male]": -0.1,
                "progression:hgb": 0.02,
            },
            True,
            log_baseline=np.add.outer([0, -2], [-6, *LOG_BASELINE]),  # The shift adds an interval.
            causes=["death", "progression"],
        ),
    ),
}

LAWS = {
    "law_weibull_1_late_entry": law(
        "Surv(age, age + followup / 12, death) ~ sex + center(hgb)", patients, "sex[T.male]"
    ),
    "law_logit_4_fixed": law(
        "Surv(followup, death) ~ sex + hgb",
        patients,
        "sex[T.male]",
        MONTHS,
        {"cluster": "clinic"},
        family="logit",
        transform=4,
        fixed={"k": 1, "hgb": -0.2},
    ),
    "law_gamma_1_on_limit_aliased": law(
        "Surv(followup, death) ~ sex + male", patients, "sex[T.male]", MONTHS, family="gamma"
    ),
    "law_gamma_gompertz_makeham": law(
        f"{DEATHS} ~ sex",
        partial(danes, "age >= 20"),
        "sex[T.male]",
        family="gamma",
        transform="gompertz",
        makeham=True,
        period="year",
    ),
    "law_hougaard_3_infant_q": law(
        f"{DEATHS} ~ 1",
        all_men,
        None,
        (1, 20, 50, 80),
        family="hougaard",
        transform=3,
        infant=True,
        criterion="q",
        period="year",
    ),
    "law_bajen_5_life_table": law(
        "LifeTable(age, age + 1, deaths, alive) ~ sex",
        old_danes,
        "sex[T.male]",
        family="bajen",
        transform=5,
    ),
    "law_weibull_2": law("Surv(followup, death) ~ 1", patients, None, MONTHS, transform=2),
    "law_logit_6": law(f"{DEATHS} ~ 1", adult_men, None, family="logit", transform=6),
    "law_weibull_7": law(f"{DEATHS} ~ 1", adult_men, None, transform=7, start={"k": 0.5}),
    "law_weibull_8": law(f"{DEATHS} ~ 1", adult_men, None, transform=8),
    "law_weibull_9_compared": law(
        f"{DEATHS} ~ 1", partial(danes, "age >= 50"), None, make=best_law, transform=9
    ),
}

CASES = REGRESSIONS | PIECEWISE | COMPETING | LAWS
# These add only a transform to what other laws cover, and each result compiles a program.
MAIN_ONLY = {"law_logit_6", "law_weibull_7", "law_weibull_8"}


def main_results(case, fit):
    """What a fit shows with little compiling, as functions by name."""
    times = {"times": case.times} if case.times else {}
    return {
        "status": lambda: pd.Series([fit.status]),
        "statistics": lambda: pd.Series({n: getattr(fit, n) for n in STATISTICS}, dtype=float),
        "params": lambda: fit.params,
        "std_errors": lambda: fit.std_errors,
        "cov": lambda: fit.cov,
        "summary": lambda: fit.summary(0.9),
        "wald_test": lambda: fit.wald_test(case.term or []),
        "breaks": lambda: fit.breaks and pd.Series(fit.breaks),
        "baseline": fit.baseline,
        "shifts": lambda: fit.shifts,
        "shift_profile": fit.shift_profile,
        "predict": lambda: fit.predict(case.new(), **times),
    }


def further_results(case, fit):
    """The rest of what a loaded fit can give."""
    new, times = case.new(), case.times
    found = {
        f"predict {kind}": partial(fit.predict, new, kind)
        for kind in ("rate", "count", "probability", "mean")
    }
    if case.term:
        found["delta"] = lambda: fit.delta(lambda p: jnp.expm1(2 * p[case.term])).summary()
        found["annual_change"] = lambda: fit.annual_change(case.term)
    if not times:
        found["annual_change by row"] = lambda: fit.annual_change("year", new)
        found["standardized_rates"] = lambda: fit.standardized_rates(
            roads().query("year == 1995"), strata="age_group", standard="pooled", by="sex", per=1e5
        )
        return found
    for kind in ("survival", "hazard", "cumulative_hazard", "incidence", "net"):
        found[f"predict {kind}"] = partial(fit.predict, new, kind, times=times)
    found |= {
        "predict from start": lambda: fit.predict(new, times=times[1:], start=times[0], level=0.8),
        "quantile": lambda: fit.quantile(new, [0.1, 0.5]),
        "quantile ever": lambda: fit.quantile(new, 0.5, ever=True),
        "life_table": lambda: fit.life_table(new, times=times),
        "life_expectancy": lambda: fit.life_expectancy(new, ages=times[:2]),
        "relative_risks": lambda: fit.relative_risks(new),
    }
    if isinstance(case.model, jp.PiecewiseExponential | jp.CompetingRisks):
        found["predict at breaks"] = lambda: fit.predict(new)
    if isinstance(case.model, jp.CompetingRisks):
        cause = {"code": 2, "outcome": "progression", "marriage": "cohabitation"}
        removed = next(cause[word] for word in cause if word in case.model.formula)
        found["predict without"] = lambda: fit.predict(new, times=times, without=removed)
        found["quantile survival"] = lambda: fit.quantile(new, 0.25, kind="survival")
    return found


def live_results(case, fit):
    """What needs the fitted rows, which a loaded fit lacks."""
    plain = "parametric" if case.data is unions and not case.options else "row"
    kind = "cluster" if "cluster" in case.options else plain
    bootstrap = cache(lambda: fit.bootstrap(5, seed=1, kind=kind))
    times = {"times": case.times} if case.times else {}
    return {
        "residuals deviance": lambda: fit.residuals("deviance")[:12],
        "residuals pearson": lambda: fit.residuals("pearson")[:12],
        "profile": lambda: pd.Series(fit.profile(case.term or "")),
        "overdispersion_test": fit.overdispersion_test,
        "bootstrap replicates": lambda: bootstrap().replicates,
        "bootstrap predict": lambda: bootstrap().predict(case.new(), **times),
        "simulate": lambda: fit.simulate(seed=1)[:20],
    }


def as_plain(result):
    """A frame or series as its labels and a list for each column."""
    frame = result.to_frame("value") if isinstance(result, pd.Series) else result
    columns = {}
    for name, column in frame.items():
        if pd.api.types.is_numeric_dtype(column):
            columns[str(name)] = [float(f"{value:.13g}") for value in column.astype(float)]
        else:
            columns[str(name)] = ["" if pd.isna(value) else str(value) for value in column]
    return {"index": [str(label) for label in frame.index], "columns": columns}


def recorded(name):
    """A case's results: "main", "further" and "live", each by name."""
    return json.loads(gzip.decompress((FOLDER / f"{name}.results.json.gz").read_bytes()))


PARTS = {"main": main_results, "further": further_results, "live": live_results}


def record(name, case):
    """Write the fit, and every result that the release does not refuse for it."""
    fit, found = case.fit(), {part: {} for part in PARTS}
    for part in ["main"] if name in MAIN_ONLY else PARTS:
        for label, result in PARTS[part](case, fit).items():
            try:
                if (value := result()) is not None:
                    found[part][label] = as_plain(value)
            except jp.DataError as error:
                print(f"  no {label}: {error}")
    fit.save(FOLDER / f"{name}.json")
    packed = gzip.compress(json.dumps(found).encode(), mtime=0)
    (FOLDER / f"{name}.results.json.gz").write_bytes(packed)


if __name__ == "__main__":
    release = Path(sys.argv[1]).resolve()
    assert Path(jp.__file__).resolve().parents[1] == release != Path(__file__).resolve().parents[1]
    warnings.simplefilter("ignore", jp.DataWarning)
    for name in sys.argv[2:] or CASES:
        if not (FOLDER / f"{name}.results.json.gz").exists():
            print(name, flush=True)
            record(name, CASES[name])
