"""Time and peak memory of `fit_by` on 10,000 and on 100,000 groups shaped like road_deaths.

Each size runs in its own process. The peak is that of the whole process, with its data frame.
"""

import numpy as np
from harness import in_new_process, peak_gigabytes, timed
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
    return first, warm, peak_gigabytes()


def main() -> None:
    seconds = []
    for groups in (10_000, 100_000):
        first, warm, peak = in_new_process(measure, groups)
        print(f"{groups:,} groups: warm {warm:.3g} s, first call {first:.3g} s, peak {peak:.2f} GB")
        seconds.append(warm)
    print(f"Ten times the groups take {seconds[1] / seconds[0]:.1f} times as long.")


if __name__ == "__main__":
    main()
