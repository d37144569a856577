"""The gain of a GPU over this machine's CPU, up to the table of standard errors.

Both run the same work in one process, and their results must agree. Without a card, only the CPU
is timed.
"""

import argparse

import jax
import numpy as np
import pandas as pd
from harness import timed
from many_fits import cases

import jaxph as jp


def one_large_fit(n_rows: int):
    random = np.random.default_rng(1)
    data = pd.DataFrame(random.normal(size=(n_rows, 10))).add_prefix("x")
    model = jp.Poisson(f"y ~ {' + '.join(data)}")
    data["y"] = random.poisson(np.exp(data.sum(axis=1) / 10))
    return f"Poisson, {n_rows:,} rows", lambda: model.fit(data).std_errors.to_numpy()


def on(device, work) -> tuple[str, float, np.ndarray]:
    with jax.default_device(device):
        (first, _), (warm, errors) = timed(work), timed(work)
    return f"{device.platform} {warm:.3g} s (first call {first:.3g} s)", warm, errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="words that a case's name must have")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--replicates", type=int, default=1024)
    parser.add_argument("--groups", type=int, default=10_000)
    arguments = parser.parse_args()
    cpu, card = jax.devices("cpu")[0], jax.devices()[0]
    print("JAX finds no GPU, so only the CPU is timed." if card == cpu else card.device_kind)
    works = [one_large_fit(arguments.rows), *cases(arguments.replicates, arguments.groups)]
    for label, work in works:
        if arguments.only not in label:
            continue
        line, on_cpu, expected = on(cpu, work)
        if card != cpu:
            own, on_card, found = on(card, work)
            np.testing.assert_allclose(found, expected, rtol=1e-4)
            line += f", {own}, gain {on_cpu / on_card:.2f}"
        print(f"{label}: {line}")


if __name__ == "__main__":
    main()
