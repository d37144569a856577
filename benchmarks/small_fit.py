"""One small fit, road_deaths, beside statsmodels' formula interface: warm, and as a new process.

A new process imports its library, reads the data, fits and takes the standard errors. Each is
run once untimed, so that its bytecode is compiled and its files are in memory.
"""

import os
import subprocess
import sys
import tempfile
from importlib.metadata import version
from importlib.resources import files

import numpy as np
import statsmodels.formula.api as smf
from harness import compare, timed
from statsmodels.genmod.families import Poisson

import jaxph as jp

FORMULA = "deaths ~ year + age_group + sex"
READ = f"""
import pandas as pd
road = pd.read_csv({str(files("jaxph") / "datasets" / "road_deaths.csv")!r})
"""
WITH_JAXPH = f"""
import jaxph as jp
{READ}
{{setup}}
print(jp.Poisson({FORMULA!r}, exposure="person_years").fit(road).std_errors["year"])
"""
WITH_STATSMODELS = f"""
import statsmodels.formula.api as smf
{READ}
print(smf.poisson({FORMULA!r}, road, exposure=road["person_years"]).fit(disp=0).bse["year"])
"""


def warm() -> None:
    road = jp.datasets.load("road_deaths")
    exposure = road["person_years"]

    def ours():
        fit = jp.Poisson(FORMULA, exposure="person_years").fit(road)
        return fit.params, fit.std_errors

    peers = {
        "statsmodels glm": lambda: smf.glm(
            FORMULA, road, family=Poisson(), exposure=exposure
        ).fit(),
        "statsmodels poisson": lambda: smf.poisson(FORMULA, road, exposure=exposure).fit(disp=0),
    }
    for name, peer in peers.items():
        (params, errors), expected = ours(), peer()
        calls = (ours, lambda peer=peer: peer().bse)
        rounds = [[timed(call, repeats=20)[0] for call in calls] for _ in range(10)]
        seconds, theirs = np.median(rounds, axis=0)
        np.testing.assert_allclose(params, expected.params[params.index], rtol=1e-6)
        np.testing.assert_allclose(errors, expected.bse[params.index], rtol=1e-5)
        compare("Warm fit", seconds, name, theirs)


def new_processes() -> None:
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}

    # Release 0.7.0, which jaxph's requirements exclude, would add over a second.
    print(f"With ml_dtypes {version('ml_dtypes')}")

    def run(script: str) -> float:
        return float(subprocess.check_output([sys.executable, "-c", script], env=environment))

    with tempfile.TemporaryDirectory() as folder:
        cached = f"jp.enable_compilation_cache({folder!r})"
        scripts = {
            "statsmodels": WITH_STATSMODELS,
            "New process": WITH_JAXPH.replace("{setup}", ""),
            "New process, compilation cache on": WITH_JAXPH.replace("{setup}", cached),
        }
        errors = [run(script) for script in scripts.values()]
        np.testing.assert_allclose(errors, errors[0], rtol=1e-5)
        rounds = [[timed(lambda s=s: run(s))[0] for s in scripts.values()] for _ in range(5)]
    theirs, *ours = np.median(rounds, axis=0)
    for label, seconds in zip(list(scripts)[1:], ours, strict=True):
        compare(label, seconds, "statsmodels", theirs)


if __name__ == "__main__":
    warm()
    new_processes()
