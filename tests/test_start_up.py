"""What a new process loads."""

import subprocess
import sys

SCRIPT = """
import gc, sys
import jaxph as jp
road = jp.datasets.load("road_deaths")
jp.Poisson("deaths ~ year + age_group + sex", exposure="person_years").fit(road).std_errors
print({"equinox", "formulaic", "matplotlib", "optax", "scipy"} & set(sys.modules), gc.isenabled())
print(jp.Poisson("deaths ~ bs(year, 3) + C(sex, contr.sum)").fit(road).n_params)
"""


def test_a_plain_fit_loads_only_what_it_needs():
    found = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True)
    assert found.splitlines() == ["set() True", "5"]
