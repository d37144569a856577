"""Regressions and piecewise fits on a million rows with factors, beside glum."""

import argparse

import numpy as np
import pandas as pd
import records
from harness import compare, in_new_process, peak_gigabytes, timed

import jaxph as jp

SMALL = {f"f{j}": count for j, count in enumerate([2, 5, 6, 8, 10, 12, 13, 16])}


def simulate(count: int, n_areas: int = 0) -> pd.DataFrame:
    """Counts over an exposure, and times. An area's share of the rows falls with its rank."""
    rng, frame, log_rate = np.random.default_rng(0), {}, np.zeros(count)
    for name, levels in (SMALL | ({"area": n_areas} if n_areas else {})).items():
        shares = 1 / np.arange(1, levels + 1) if name == "area" else np.ones(levels)
        codes = rng.choice(levels, count, p=shares / shares.sum())
        frame[name] = pd.Categorical.from_codes(codes, [f"L{i:04}" for i in range(levels)])
        log_rate += rng.normal(0, 0.15, levels)[codes]
    years, limit = rng.uniform(0.5, 5, count), np.minimum(rng.exponential(15, count), 10.0)
    time = (rng.exponential(size=count) / (0.1 * np.exp(log_rate))) ** (1 / 1.2)
    frame |= {"years": years, "deaths": rng.poisson(0.2 * years * np.exp(log_rate))}
    return pd.DataFrame(frame | {"time": np.minimum(time, limit), "cause": (time < limit) * 1})


def factors_of(frame: pd.DataFrame) -> list[str]:
    return list(frame.select_dtypes("category"))


def with_jaxph(frame: pd.DataFrame) -> np.ndarray:
    fit = jp.Poisson(f"deaths ~ {' + '.join(factors_of(frame))}", exposure="years").fit(frame)
    return np.stack([fit.params, fit.std_errors])


def with_glum(frame: pd.DataFrame, **options: object) -> np.ndarray:
    """glum keeps categoricals as codes too."""
    import tabmat
    from glum import GeneralizedLinearRegressor

    x = tabmat.from_df(frame[factors_of(frame)], drop_first=True)
    y, offset = frame["deaths"].to_numpy(float), np.log(frame["years"].to_numpy())
    model = GeneralizedLinearRegressor(family="poisson", alpha=0, copy_X=False, **options)
    model.fit(x, y, offset=offset)
    errors = model.std_errors(x, y, offset=offset, dispersion=1, robust=False)
    errors *= np.sqrt(1 - len(errors) / len(y))  # glum corrects for the sample's size.
    return np.stack([[model.intercept_, *model.coef_], errors])


def poisson(count: int, n_areas: int) -> None:
    frame, label = simulate(count, n_areas), f"8 small factors and {n_areas} areas"
    first, _ = timed(lambda: with_jaxph(frame))
    warm, ours = timed(lambda: with_jaxph(frame), 5)
    memory = peak_gigabytes()
    np.testing.assert_allclose(ours, with_glum(frame, gradient_tol=1e-9), atol=1e-6)
    theirs, _ = timed(lambda: with_glum(frame), 3)
    compare(f"{label}, warm", warm, "glum", theirs)
    compare(f"{label}, first", first, "glum", theirs)
    print(f"{label}: {memory:.2f} GB")


def many_levels(count: int) -> None:
    frame = simulate(count, 5000)
    first, found = timed(lambda: with_jaxph(frame))
    print(f"5,000 areas, {found.shape[1]} terms: first {first:.1f} s, {peak_gigabytes():.2f} GB")


def piecewise(count: int) -> None:
    frame, continuous = simulate(count), records.simulate(count)
    formula = f"Surv(time, cause) ~ {' + '.join(SMALL)}"
    model = jp.PiecewiseExponential(formula, breaks=records.BREAKS)
    first, _ = timed(lambda: model.fit(frame).std_errors)
    warm, _ = timed(lambda: model.fit(frame).std_errors, 5)
    records.with_jaxph(continuous)
    plain, _ = timed(lambda: records.with_jaxph(continuous), 5)
    print(
        f"Piecewise with 8 factors: first {first:.3g} s, warm {warm:.3g} s, "
        f"{warm / plain:.2f} times the fit with 10 continuous columns"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--only", choices=["poisson", "piecewise", "levels"])
    asked = parser.parse_args()
    if asked.only in (None, "poisson"):
        for n_areas in (0, 300):
            in_new_process(poisson, asked.rows, n_areas)
    if asked.only in (None, "piecewise"):
        in_new_process(piecewise, asked.rows)
    if asked.only in (None, "levels"):
        in_new_process(many_levels, asked.rows)


if __name__ == "__main__":
    main()
