"""Time and peak memory of `fit_by` on 10,000 and on 100,000 groups shaped like road_deaths.

Each size runs in its own process. The peak is that of the whole process, with its data frame.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness import timed
from road_groups import FORMULA, simulate

import jaxph as jp


def measure(groups: int) -> tuple[float, float, float]:
    """The seconds of the first call and of a warm one, and the peak in gigabytes."""
    data, model = simulate(groups), jp.Poisson(FORMULA, exposure="person_years")
    first = timed(lambda: model.fit_by(data, "area").summary())[0]
    warm, summary = timed(lambda: model.fit_by(data, "area").summary(), repeats=3)
    alone = model.fit(data[data["area"] == groups - 1]).params
    np.testing.assert_allclose(summary["estimate"].tail(len(alone)), alone, rtol=1e-8)
    assert np.isfinite(summary["std_error"]).all()
    unit = 1 if sys.platform == "darwin" else 1024
    return first, warm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main() -> None:
    seconds = []
    for groups in (10_000, 100_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            first, warm, peak = process.submit(measure, groups).result()
        print(f"{groups:,} groups: warm {warm:.3g} s, first call {first:.3g} s, peak {peak:.2f} GB")
        seconds.append(warm)
    print(f"Ten times the groups take {seconds[1] / seconds[0]:.1f} times as long.")


if __name__ == "__main__":
    main()
