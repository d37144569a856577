"""Shared frailty on simulated records, from the data frame to standard errors.

`cost` compares it with the fit without frailty. `peers` compares it with R's glmmTMB and coxph, and
skips where they are absent. On Debian they are in r-cran-glmmtmb and r-cran-survival.
"""

import argparse
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import compare, in_new_process, peak_gigabytes, timed

import jaxph as jp

GROUP_SIZE, VARIANCE = 10, 0.5
BREAKS = np.linspace(0, 5, 11).tolist()
EFFECTS = np.array([0.4, -0.3, 0.2, -0.1, 0.0, 0.4, -0.3, 0.2, -0.1, 0.0])
NAMES = [f"x{i}" for i in range(len(EFFECTS))]
TERMS = " + ".join(NAMES)
# Each is timed inside R, once its package and the data are loaded.
PEERS = {
    "coxph": (
        "gamma",
        "survival",
        f"""fit <- coxph(Surv(time, event) ~ {TERMS} + frailty(group), d)
        found <- c(coef(fit), sqrt(diag(fit$var)), fit$history[[1]]$theta)""",
    ),
    "glmmTMB": (
        "lognormal",
        "glmmTMB",
        f"""cuts <- c({", ".join(map(str, BREAKS[1:-1]))})
        d <- survSplit(Surv(time, event) ~ ., d, cut = cuts, episode = "k")
        fit <- glmmTMB(event ~ {TERMS} + factor(k) + offset(log(time - tstart)) + (1 | group), d,
                       family = poisson)
        own <- summary(fit)$coefficients$cond[1 + seq_len({len(NAMES)}), ]
        found <- c(own[, 1], own[, 2], VarCorr(fit)$cond$group[1])""",
    ),
}
R_SCRIPT = """
if (!requireNamespace("survival") || !requireNamespace("{package}")) quit(status = 3)
library(survival); library({package})
d <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time({{ {fit} }})[["elapsed"]]
cat(seconds, found)
"""


def simulate(n_records: int, family: str) -> pd.DataFrame:
    """Records in no order, with a constant baseline hazard and about 45% events."""
    random, n_groups = np.random.default_rng(1), n_records // GROUP_SIZE
    frailty = random.gamma(1 / VARIANCE, VARIANCE, n_groups)
    if family == "lognormal":
        frailty = random.lognormal(0, VARIANCE**0.5, n_groups)
    group, x = random.permutation(n_records) % n_groups, random.normal(size=(len(NAMES), n_records))
    time = random.exponential(size=n_records) / (0.2 * frailty[group] * np.exp(EFFECTS @ x))
    end = np.minimum(random.uniform(1, 8, n_records), BREAKS[-1])
    outcome = {"group": group, "time": np.minimum(time, end), "event": (time < end).astype(int)}
    return pd.DataFrame(outcome | dict(zip(NAMES, x, strict=True)))


def with_jaxph(frame: pd.DataFrame, host: str, family: str | None) -> pd.DataFrame:
    frailty, formula = family and jp.Frailty("group", family=family), f"Surv(time, event) ~ {TERMS}"
    model = {
        "piecewise": partial(jp.PiecewiseExponential, formula, breaks=BREAKS),
        "Weibull": partial(jp.Parametric, formula),
        "Poisson": partial(jp.Poisson, f"event ~ {TERMS}", exposure="time"),
    }[host](frailty=frailty)
    fit = model.fit(frame)
    return pd.DataFrame({"estimate": fit.params, "std_error": fit.std_errors})


def cost(n_records: int, host: str, family: str) -> None:
    frame = simulate(n_records, family)
    with_jaxph(frame, host, None)
    plain, _ = timed(partial(with_jaxph, frame, host, None), 3)
    first, _ = timed(partial(with_jaxph, frame, host, family))
    warm, found = timed(partial(with_jaxph, frame, host, family), 2)
    gaps = (found["estimate"][[*NAMES, "frailty:group"]] - [*EFFECTS, VARIANCE]) / found[
        "std_error"
    ]
    assert gaps.abs().max() < 5, "an estimate is far from the truth"
    print(
        f"{host}, {family}, {n_records:,} records: {warm:.3g} s, or {warm / plain:.1f} plain fits "
        f"of {plain:.3g} s; first call {first:.3g} s; peak memory {peak_gigabytes():.2f} GB"
    )


def beside(n_records: int, peer: str) -> None:
    (family, package, fit), label = PEERS[peer], f"{n_records:,} records"
    if shutil.which("Rscript") is None:
        return print(f"Skipped {peer}: R is not installed.")
    frame = simulate(n_records, family)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(data := Path(folder, "records.csv"), index=False)
        (script := Path(folder, "fit.R")).write_text(R_SCRIPT.format(package=package, fit=fit))
        done = subprocess.run(["Rscript", script, data], capture_output=True, text=True)
    if done.returncode == 3:
        return print(f"Skipped {peer}: R lacks the package {package}.")
    assert done.returncode == 0, done.stderr
    seconds, *theirs, variance = map(float, done.stdout.split())
    jp.PiecewiseExponential  # noqa: B018 (imports are not timed)
    first, _ = timed(partial(with_jaxph, frame, "piecewise", family))
    warm, ours = timed(partial(with_jaxph, frame, "piecewise", family), 5)
    # coxph leaves the baseline free, and glmmTMB uses Laplace's approximation.
    gap = np.abs((ours.loc[NAMES].T - np.reshape(theirs, (2, -1))) / ours["std_error"][NAMES]).max()
    assert gap.max() < 0.5, f"{peer} differs by {gap.max():.3g} standard errors"
    compare(f"{label}, {family}, warm", warm, peer, seconds)
    compare(f"{label}, {family}, first call", first, peer, seconds)
    own = ours["estimate"]["frailty:group"]
    print(
        f"  effects differ by {gap.max():.1e} standard errors; variance {own:.4f}, {variance:.4f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["cost", "peers"], choices=["cost", "peers"])
    parser.add_argument("--hosts", nargs="+", default=["piecewise"], help="also Weibull, Poisson")
    parser.add_argument("--records", type=int, default=1_000_000)
    parser.add_argument("--peer-records", type=int, default=20_000)
    given = parser.parse_args()
    for host in given.hosts * ("cost" in given.parts):
        for family in ("gamma", "lognormal"):
            in_new_process(cost, given.records, host, family)
    for peer in PEERS if "peers" in given.parts else ():
        in_new_process(beside, given.peer_records, peer)
