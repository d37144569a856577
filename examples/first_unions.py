"""Entry into a first union, after Vanderhoeft (1985), on data simulated from its estimates."""

import pandas as pd

import jaxph as jp

women = jp.datasets.load("first_union_simulated")
covariates = "religion + education + cohort"
any_union = f"LifeTable(age, age + 1, marriage + cohabitation, at_risk, withdrawn) ~ {covariates}"


def show(heading: str, table: pd.DataFrame) -> None:
    print(f"\n{heading}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")


def compare(heading: str, **fits: jp.Fit) -> None:
    table = jp.anova(*fits.values()).assign(model=list(fits))
    show(heading, table[["model", "n_params", "deviance", "df_resid", "aic", "p_value"]])


proportional = jp.PiecewiseExponential(any_union).fit(women)
stratified = jp.PiecewiseExponential(any_union, strata="education").fit(women)
compare(
    "1. Proportional hazards do not fit. A baseline for each level of education does.",
    proportional=proportional,
    stratified=stratified,
)

shift = jp.Shift(["education", "religion"])
shifted = jp.PiecewiseExponential(any_union, shift=shift).fit(women)
compare(
    "2. One baseline, moved in time, fits better still with fewer parameters.",
    proportional=proportional,
    shifted=shifted,
)
show("Years later than higher education, and than freethinkers:", shifted.shifts)

by_cause = f"LifeTable(age, age + 1, [marriage, cohabitation], at_risk, withdrawn) ~ {covariates}"
found = {"education": {"higher": 2}, "religion": {"regular": 1}}


def causes(baseline: str, effects: str) -> jp.Fit:
    return jp.CompetingRisks(by_cause, shift=found, baseline=baseline, effects=effects).fit(women)


chosen = causes("proportional", "separate")
compare(
    "3. Marriage and cohabitation share the shape of their hazards, but not their effects.",
    no_difference=causes("equal", "shared"),
    different_levels=causes("proportional", "shared"),
    different_effects=chosen,
    different_shapes=causes("separate", "separate"),
)

religions = ["regular", "irregular", "none", "freethinker"]
new = pd.DataFrame(
    {"religion": religions, "education": "secondary", "cohort": "1948-62"}, religions
)
shares = chosen.relative_risks(new).query("measure == 'theta' and cause == 'cohabitation'")
show("The share of first unions that are cohabitations:", shares.drop(columns=["measure", "cause"]))
show(
    "The median age at a first union:", chosen.quantile(new, kind="survival").drop(columns="cause")
)
