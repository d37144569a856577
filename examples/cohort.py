"""A simulated register, from dates to adjusted curves, where the hazards are not proportional."""

import numpy as np
import pandas as pd

import jaxph as jp

# Older patients are operated on less often. Surgery is risky for a year, and then protects.
rng, count = np.random.default_rng(1), 4000
age = rng.uniform(45, 85, count)
surgery = rng.random(count) < 1 / (1 + np.exp((age - 65) / 10))
risk = 0.08 * np.exp(0.05 * (age - 65))
early, late = risk * np.where(surgery, 2.0, 1.0), risk * np.where(surgery, 0.5, 1.0)
draw = rng.exponential(size=count)
years = np.where(draw < early, draw / early, 1 + (draw - early) / late)


def after(dates, years):
    return dates + pd.to_timedelta(np.ceil(years * 365.25), unit="D")


diagnosis = after(pd.Timestamp("2005-01-01"), rng.uniform(0, 10, count))
death = after(diagnosis, np.minimum(years, 30))
register = pd.DataFrame({"birth": after(diagnosis, -age), "diagnosis": diagnosis})
register["surgery"] = np.where(surgery, "yes", "no")
register["death"] = death.where(death < "2020-01-01")
register["exit"] = register["death"].fillna(pd.Timestamp("2020-01-01"))

outcome, terms = "Surv(years(exit - diagnosis), present(death))", "years(diagnosis - birth)"
print(jp.empirical(f"{outcome} ~ surgery", register, times=[1, 10]).round(3))

plain = jp.Cox(f"{outcome} ~ {terms} + surgery").fit(register)
print(plain.proportionality_test().round(4))

formula = f"{outcome} ~ {terms} + surgery + surgery:I(time() > 1)"
fit = jp.PiecewiseExponential(formula, breaks=[0, 1, 2, 5, 10, 15]).fit(register)
print(fit)

at = {"surgery": ["no", "yes"]}
print(fit.standardized("restricted_mean", at=at, times=[2, 10], contrast="difference").round(3))
curves = fit.standardized("survival", at=at, times=np.linspace(0, 10, 21))
jp.plot_curves(curves, label="survival, adjusted for age").figure.savefig("adjusted.png")
