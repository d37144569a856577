"""The Heligman-Pollard law as a Custom model, for Danish men in each year from 1988 to 1996.

The odds of dying at age x have a term for childhood, one for accidents and one for ageing:

    q / (1 - q) = A^((x + B)^C) + D exp(-E log(x / F)^2) + G H^x
"""

import jax.numpy as jnp
import numpy as np

import jaxph as jp


def hazard(logs, age):
    """The mean hazard over a year of age. All eight parameters are positive, so logs are fitted."""
    p = {name: jnp.exp(value) for name, value in logs.items()}
    childhood = p["A"] ** ((age + p["B"]) ** p["C"])
    # The hump is 0 at birth. A tiny age says so without an infinite logarithm.
    accidents = p["D"] * jnp.exp(-p["E"] * jnp.log(jnp.maximum(age, 1e-9) / p["F"]) ** 2)
    return jnp.log1p(childhood + accidents + p["G"] * p["H"] ** age)


def heligman_pollard(logs, columns):
    expected = columns["person_years"] * hazard(logs, columns["age"])
    return jp.likelihoods.poisson(jnp.log(expected), columns["deaths"])


def life_expectancy(logs):
    hazards = hazard(logs, jnp.arange(111.0))
    alive = jnp.exp(hazards - jnp.cumsum(hazards))
    return (alive * -jnp.expm1(-hazards) / hazards).sum()


start = {"A": 5e-4, "B": 0.02, "C": 0.1, "D": 5e-4, "E": 10, "F": 20, "G": 5e-5, "H": 1.1}
model = jp.Custom(heligman_pollard, {name: np.log(value) for name, value in start.items()})
men = jp.datasets.load("denmark").query("sex == 'male'")

fit = model.fit(men)
natural = fit.delta(lambda logs: {name: jnp.exp(value) for name, value in logs.items()})
print("All years together")
print(natural.summary()[["estimate", "std_error"]].to_string(float_format="{:.4g}".format))
lower, upper = np.exp(fit.profile("F"))
print(f"The accident hump peaks at {natural.estimate['F']:.1f} ({lower:.1f} to {upper:.1f}).")

print("\nLife expectancy at birth")
yearly = jp.Custom(heligman_pollard, fit.pytree).fit_by(men, "year")
for year, one in yearly.items():
    years = one.delta(life_expectancy)
    print(f"{year}  {years.estimate:.2f} ({years.lower:.2f} to {years.upper:.2f})  {one.status}")
