"""Patients with a monoclonal gammopathy: progression to cancer, and death before or after it."""

import jaxph as jp

spells = jp.datasets.load("mgus_spells")
formula = "Surv(entry, exit, to) ~ age + sex"
options = {"state": "state", "person": "patient", "breaks": [0, 24, 60, 120, 432]}

fit = jp.MultiState(formula, **options).fit(spells)
print(fit, end="\n\n")

shared = jp.MultiState(formula, effects="shared", **options).fit(spells)
test = jp.anova(shared, fit).iloc[-1]
print(
    "Do age and sex act alike on all three transitions? "
    f"Chi-square {test['statistic']:.1f} on {test['df']:.0f} df, p = {test['p_value']:.1g}\n"
)

print("The observed share in each state, by month")
observed = jp.empirical("Surv(entry, exit, to)", spells, state="state", times=[60, 120])
print(observed.pivot(index="time", columns="state", values="estimate").round(3), end="\n\n")

man, columns = {"age": [70], "sex": ["male"]}, ["state", "estimate", "lower", "upper"]
for state in ("mgus", "progression"):
    print(f"Months in each state from year 2 to year 10, for a man of 70 who is then in {state}")
    months = fit.predict(man, "time_in_state", state=state, start=24, times=120)
    print(months[columns].round(1).to_string(index=False), end="\n\n")
