"""A million records, from the data frame to standard errors.

Name parts to run only those: memory, glum, causes, scaling, sandwiches, ten_million, others.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import records
from harness import compare, in_new_process, peak_gigabytes, timed

import jaxph as jp

MILLION = 1_000_000


def beside(label: str, frame: pd.DataFrame, peers: dict[str, Callable[..., np.ndarray]]) -> None:
    """Time the first and later calls, then each peer, and check that the results agree."""
    jp.PiecewiseExponential, jp.CompetingRisks  # noqa: B018 (imports are not timed)
    first, _ = timed(partial(records.with_jaxph, frame))
    warm, ours = timed(partial(records.with_jaxph, frame), 5)
    for name, peer in peers.items():
        peer(frame[:5000])  # Its imports are not timed.
        seconds, theirs = timed(partial(peer, frame), 3 if name == "glum" else 1)
        gap = np.abs((ours - theirs) / ours[1]).max()
        if name == "glum":  # It is timed at its default tolerance, which stops a little short.
            print(f"glum stops {gap:.2f} standard errors short; the check uses gradient_tol=1e-8")
            gap = np.abs((ours - peer(frame, gradient_tol=1e-8)) / ours[1]).max()
        assert gap < 0.05, f"{name} differs by {gap:.3g} standard errors"
        compare(f"{label}, warm", warm, name, seconds)
        compare(f"{label}, first call", first, name, seconds)
        print(f"  largest difference: {gap:.1e} standard errors")


def glum() -> None:
    beside("1,000,000 records", records.simulate(MILLION), {"glum": records.with_glum})


def causes() -> None:
    beside("Three causes", records.simulate(MILLION, n_causes=3), {"glum": records.with_glum})


def others() -> None:
    peers = {"statsmodels": records.with_statsmodels, "lifelines": records.with_lifelines}
    beside("100,000 records", records.simulate(MILLION // 10), peers)


def scaling() -> None:
    def warm(frame: pd.DataFrame, **options: object) -> float:
        records.with_jaxph(frame, **options)
        return timed(partial(records.with_jaxph, frame, **options), 5)[0]

    frame = records.simulate(MILLION, n_strata=500)
    small, plain, stratified = (
        warm(frame[: MILLION // 10]),
        warm(frame),
        warm(frame, strata="stratum"),
    )
    print(f"1,000,000 records take {plain / small:.2f} times as long as 100,000")
    print(f"500 strata take {stratified / plain:.2f} times as long as one")


def sandwiches() -> None:
    frame = records.simulate(MILLION)
    frame["family"] = np.random.default_rng(1).integers(0, MILLION // 10, MILLION)
    model = jp.PiecewiseExponential(f"Surv(time, cause) ~ {records.FORMULA}", breaks=records.BREAKS)

    def warm(**options: object) -> float:
        model.fit(frame, **options)
        return timed(lambda: model.fit(frame, **options).std_errors, 7)[0]

    plain = warm()
    print(f"Robust errors take {warm(robust=True) / plain:.2f} times the plain fit")
    print(f"100,000 clusters take {warm(cluster='family') / plain:.2f} times the plain fit")


def ten_million() -> None:
    frame, seconds = records.simulate(10 * MILLION), []
    for part in (frame[:MILLION], frame):
        records.with_jaxph(part)
        seconds.append(timed(partial(records.with_jaxph, part), 3)[0])
    print(f"10,000,000 records: {seconds[1]:.2f} s, {seconds[1] / seconds[0]:.1f} times a million")


def memory() -> None:
    records.with_jaxph(records.simulate(MILLION))
    print(f"Peak memory of a whole process: {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    every = (memory, glum, causes, scaling, sandwiches, ten_million, others)
    parts = {function.__name__: function for function in every}
    for part in sys.argv[1:] or parts:
        in_new_process(parts[part])
