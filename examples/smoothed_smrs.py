"""Smoothed SMRs for small areas. The areas are simulated, so their true ratios are known."""

import numpy as np
import pandas as pd

import jaxph as jp

N_AREAS = 100
random = np.random.default_rng(1)
national = jp.datasets.load("denmark").query("year == 1996 and sex == 'male' and 30 <= age < 70")
national = national.assign(age_group=national["age"] // 10 * 10)
national = national.groupby("age_group", as_index=False)[["deaths", "person_years"]].sum()

# Each area is a small copy of the nation, with a ratio of its own.
truth = random.gamma(16, 1 / 16, N_AREAS)
areas = pd.DataFrame({"area": range(N_AREAS), "share": random.lognormal(-7.3, 0.9, N_AREAS)})
cells = areas.merge(national, how="cross")
cells["person_years"] *= cells["share"]
cells["deaths"] = random.poisson(cells["deaths"] * cells["share"] * truth[cells["area"]])

formula, exposure = "deaths ~ C(age_group)", "person_years"
plain = jp.Poisson(formula, exposure=exposure).fit(cells)
fit = jp.Poisson(formula, exposure=exposure, frailty="area").fit(cells)
print(fit, end="\n\n")
print(f"Do the areas differ by more than chance? p = {jp.anova(plain, fit)['p_value'][1]:.1g}\n")

smrs = fit.frailties().rename(columns={"estimate": "smoothed"})
smrs.insert(3, "raw", smrs["events"] / smrs["expected"])
smrs["truth"] = truth
print("The lowest and highest raw SMRs are those of small areas, and are drawn furthest towards 1")
print(smrs.sort_values("raw").iloc[[0, 1, 2, -3, -2, -1]].round(2).to_string(index=False))

errors = smrs[["raw", "smoothed"]].sub(truth, axis=0).pow(2).mean() ** 0.5
held = smrs["truth"].between(smrs["lower"], smrs["upper"]).sum()
print(f"\nRoot mean squared error: raw {errors['raw']:.2f}, smoothed {errors['smoothed']:.2f}")
print(f"The 95% intervals hold the true ratio in {held} of {N_AREAS} areas.")
