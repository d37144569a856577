"""A Kaplan-Meier curve with limits on 1,000,000 records, beside the Rust package `survival`.

`km_plot_data` is its fastest entry with limits. They are on the log scale, and it gives no standard
errors. `survfitkm` gives all that jaxph does. Both are handed arrays, and timed twice: until they
return, and until their columns have been read, which makes lists of them.
"""

import sys
from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd
from harness import compare, timed
from survival import _survival as survival

import jaxph as jp

N_RECORDS = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
PEERS = {
    "km_plot_data": (
        survival.km_plot_data,
        ("time_points", "survival_prob", "lower_ci", "upper_ci"),
    ),
    "survfitkm": (
        partial(survival.survfitkm, conf_type="log-log", timefix=False),
        ("time", "surv", "lower", "upper"),
    ),
}


def run(label: str, time: np.ndarray, event: np.ndarray) -> None:
    ours = partial(jp.empirical, "Surv(time, event)", pd.DataFrame({"time": time, "event": event}))
    first, curve = timed(ours)
    print(f"{label}: {len(curve):,} steps, first call {first:.3g} s")
    for name, (entry, columns) in PEERS.items():
        peer, read = partial(entry, time, event), attrgetter(*columns)
        calls = (ours, peer, lambda peer=peer, read=read: read(peer()))
        times, *expected = map(np.array, read(peer()))
        # jaxph merges times that differ by rounding, so each step is compared at its end.
        at = np.searchsorted(times, curve["time"].iloc[1:]) - 1
        inner = curve.iloc[:-1]
        inside = inner["estimate"].to_numpy() < 1
        checked = ["estimate", "lower", "upper"] if name == "survfitkm" else ["estimate"]
        for column, values in zip(checked, expected, strict=False):
            np.testing.assert_allclose(inner[column][inside], values[at][inside], rtol=1e-6)
        rounds = [[timed(call)[0] for call in calls] for _ in range(5)]
        seconds, returned, with_reading = np.median(rounds, axis=0)
        compare(label, seconds, f"survival.{name}", returned)
        compare(label, seconds, f"survival.{name} with its columns read", with_reading)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    days = generator.exponential(1000, N_RECORDS)
    died = (generator.random(N_RECORDS) < 0.7).astype(np.int32)
    run("Distinct times", days, died)
    run("Whole days", np.ceil(days), died)
