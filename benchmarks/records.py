"""Simulated records, fitted by jaxph and by its peers, which split the rows."""

import numpy as np
import pandas as pd

import jaxph as jp

BREAKS = np.linspace(0, 10, 21)
COVARIATES = [f"x{j}" for j in range(10)]
FORMULA = " + ".join(COVARIATES)


def simulate(count: int, n_causes: int = 1, n_strata: int = 1, seed: int = 0) -> pd.DataFrame:
    """Weibull times with 10 continuous covariates, censored at random and at 10."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({name: rng.normal(size=count) for name in COVARIATES})
    time, cause = np.minimum(rng.exponential(15, count), 10.0), np.zeros(count, dtype=int)
    for label in range(1, n_causes + 1):
        effects = np.roll(np.linspace(-0.3, 0.3, 10), 3 * label)
        risk = (
            0.1
            / n_causes
            * np.exp(sum(b * frame[n] for b, n in zip(effects, COVARIATES, strict=True)))
        )
        own = (rng.exponential(size=count) / risk.to_numpy()) ** (1 / 1.2)
        time, cause = np.minimum(time, own), np.where(own < time, label, cause)
    return frame.assign(time=time, cause=cause, stratum=rng.integers(0, n_strata, count))


def with_jaxph(frame: pd.DataFrame, **options: object) -> np.ndarray:
    """The effects and their standard errors, by cause."""
    model = jp.CompetingRisks if frame["cause"].max() > 1 else jp.PiecewiseExponential
    fit = model(f"Surv(time, cause) ~ {FORMULA}", breaks=BREAKS, **options).fit(frame)
    effects = ~fit.params.index.str.contains("baseline")
    return np.stack([fit.params[effects], fit.std_errors[effects]])


def split(frame: pd.DataFrame, in_time: bool = False) -> tuple[np.ndarray, ...]:
    """For each record and interval: the covariates, the interval, the exposure and the cause."""
    time = frame["time"].to_numpy()
    counts = np.searchsorted(BREAKS, time)
    ends = np.cumsum(counts)
    interval = np.arange(ends[-1]) - np.repeat(ends - counts, counts)
    exposure, cause = np.diff(BREAKS)[interval], np.zeros(ends[-1], dtype=np.int8)
    exposure[ends - 1], cause[ends - 1] = time - BREAKS[counts - 1], frame["cause"]
    covariates = np.repeat(frame[COVARIATES + ["x0"] * in_time].to_numpy().T, counts, axis=1)
    if in_time:
        covariates[-1] *= ((BREAKS[1:] + BREAKS[:-1]) / 2)[interval]
    return covariates.T, interval, exposure, cause


def with_glum(frame: pd.DataFrame, in_time: bool = False, **options: object) -> np.ndarray:
    """One split, straight into glum's own matrices, then a fit for each cause."""
    import tabmat
    from glum import GeneralizedLinearRegressor

    covariates, interval, exposure, causes = split(frame, in_time)
    intervals = tabmat.CategoricalMatrix(interval, categories=np.arange(20), drop_first=True)
    x, offset = tabmat.SplitMatrix([tabmat.DenseMatrix(covariates), intervals]), np.log(exposure)
    found = []
    for cause in range(1, causes.max() + 1):
        y = (causes == cause).astype(float)
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, copy_X=False, **options)
        model.fit(x, y, offset=offset)
        errors = model.std_errors(x, y, offset=offset, dispersion=1, robust=False)
        found.append([model.coef_[: 10 + in_time], errors[1 : 11 + in_time]])
    return np.hstack(found)


def with_statsmodels(frame: pd.DataFrame) -> np.ndarray:
    """A Poisson model of the split rows."""
    import statsmodels.api as sm

    covariates, interval, exposure, cause = split(frame)
    x = np.hstack([covariates, np.eye(20)[interval]])
    fit = sm.GLM(cause, x, sm.families.Poisson(), exposure=exposure).fit()
    return np.stack([fit.params[:10], fit.bse[:10]])


def with_lifelines(frame: pd.DataFrame) -> np.ndarray:
    """lifelines' proportional hazards with a piecewise baseline."""
    from lifelines import CoxPHFitter

    model = CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=BREAKS[1:-1].tolist())
    model.fit(frame[[*COVARIATES, "time", "cause"]], "time", "cause")
    return np.stack(
        [model.params_["beta_"][COVARIATES], model.standard_errors_["beta_"][COVARIATES]]
    )
