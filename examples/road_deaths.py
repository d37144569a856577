"""Australian road deaths, 1990-2000: an age-standardised trend, and the model that it needs."""

import jaxph as jp

road = jp.datasets.load("road_deaths")
standard = {"strata": "age_group", "standard": "who_2000", "ages": "15+", "per": 100_000}

print("Deaths per 100,000 aged 15+, standardised to the WHO population")
observed = jp.standardize_direct(
    road, events="deaths", exposure="person_years", by=["sex", "year"], **standard
)
print(observed.pivot(index="year", columns="sex", values="estimate").round(1), end="\n\n")

formula = "deaths ~ year + age_group + sex"
poisson = jp.Poisson(formula, exposure="person_years").fit(road)
print(poisson, end="\n\n")

test = poisson.overdispersion_test()
print(
    f"The deviance is {poisson.deviance / poisson.df_resid:.1f} times its degrees of freedom, and "
    f"the test of overdispersion gives {test['statistic']:.1f} (p = {test['p_value']:.1g}).\n"
    "The Poisson intervals are too narrow. A negative binomial model allows for the spread, and\n"
    "an age pattern for each sex explains most of it.\n"
)
spread = jp.NegativeBinomial(formula, exposure="person_years").fit(road)
final = jp.NegativeBinomial("deaths ~ year + age_group * sex", exposure="person_years").fit(road)
print(jp.anova(poisson, spread, final).drop(columns="model").round(3).to_string(), end="\n\n")

models = {"Poisson": poisson, "Negative binomial": spread, "  with age by sex": final}
for name, fit in models.items():
    change, lower, upper = fit.annual_change("year").loc["year", ["estimate", "lower", "upper"]]
    print(f"{name:18} {change:.2f}% a year ({lower:.2f} to {upper:.2f})")

print("\nThe standardised rate in 2005, if the trend holds")
future = road[road["year"] == 2000].assign(year=2005)
print(final.standardized_rates(future, by="sex", **standard).round(1).to_string(index=False))
