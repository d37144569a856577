"""A neural hazard on the mgus patients, trained by Adam and judged on patients it has not seen.

The hazard is a piecewise-constant baseline times exp(f(covariates)). Here f is first a linear
function and then a small network. A second network has an output for each interval, so that its
hazards need not be proportional.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxph as jp

BREAKS = np.array([0, 12, 24, 60, 120, 240, 432])
COVARIATES = ["age", "male", "hgb", "mspike"]


def loglik(params, columns):
    inputs = jnp.column_stack([columns[name] for name in COVARIATES])
    risks = jax.vmap(params["risk"])(inputs).reshape(len(inputs), -1)
    return jp.likelihoods.piecewise_exponential(
        params["log_hazard"] + risks, BREAKS, columns["followup"], columns["death"], per_row=True
    )


patients = jp.datasets.load("mgus").dropna().eval("male = sex == 'male'")
training = patients.sample(frac=0.7, random_state=1)
inputs = training[COVARIATES].astype(float)
patients[COVARIATES] = (patients[COVARIATES].astype(float) - inputs.mean()) / inputs.std()
training, held_out = patients.loc[training.index], patients.drop(training.index)

key, baseline = jax.random.key(0), np.full(len(BREAKS) - 1, -5.0)
line = eqx.nn.Linear(len(COVARIATES), "scalar", use_bias=False, key=key)
network = eqx.nn.MLP(len(COVARIATES), "scalar", 8, 1, jnp.tanh, use_final_bias=False, key=key)
varying = eqx.nn.MLP(len(COVARIATES), len(baseline), 8, 1, jnp.tanh, use_final_bias=False, key=key)
# A network's maximum is an overfit, so the training ends early and Newton does not finish it.
adam = jp.Adam(optimizer=optax.adam(0.01), steps=200, batch_size=256, finish=False, seed=1)
fits = {
    name: jp.Custom(loglik, {"log_hazard": baseline, "risk": risk}).fit(training, solver=solver)
    for name, risk, solver in [
        ("linear", line, jp.Newton()),
        ("network", network, adam),
        ("varying", varying, adam),
    ]
}

print("Log-likelihood for each patient")
columns = {name: held_out[name].to_numpy() for name in [*COVARIATES, "followup", "death"]}
for name, fit in fits.items():
    unseen = loglik(fit.pytree, columns).mean()
    seen = fit.loglik / fit.n_rows
    print(f"{name:8} {fit.n_params} parameters, training {seen:.3f}, held out {unseen:.3f}")

print("\nHazard ratio against age 70, with the other covariates at their means")
ages = np.array([70, 40, 50, 60, 80, 90])
grid = np.outer((ages - inputs["age"].mean()) / inputs["age"].std(), [1, 0, 0, 0])
for name in ("linear", "network"):
    risks = np.asarray(jax.vmap(fits[name].pytree["risk"])(grid))
    ratios = zip(ages[1:], np.exp(risks[1:] - risks[0]), strict=True)
    print(f"{name:8}", "  ".join(f"{age}: {ratio:.2f}" for age, ratio in ratios))
