"""Each public docstring lists its parameters and what it returns, and its example runs."""

import doctest
import inspect
import re
from functools import cache
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from test_public_interface import NOT_BUILT_BY_USERS, RESULTS

import jaxph as jp

DATA_SETS = {"mgus": "mgus", "road": "road_deaths", "denmark": "denmark"}


def documented(name, value):
    """The functions, classes and methods at or under a public name."""
    if isinstance(value, ModuleType):
        for inner in value.__all__:
            yield from documented(f"{name}.{inner}", getattr(value, inner))
    elif callable(value):
        yield name, value
    if inspect.isclass(value):
        for member, method in inspect.getmembers(value, inspect.isfunction):
            if not member.startswith("_") and method.__module__.startswith("jaxph"):
                yield f"{name}.{member}", method


def cases():
    """An inherited method comes once, under its first name."""
    first_names = {}
    for root, value in [("jaxph", jp), *((kind.__name__, kind) for kind in RESULTS)]:
        for name, found in documented(root, value):
            first_names.setdefault(found, name.removeprefix("jaxph."))
    return [pytest.param(found, id=name) for found, name in first_names.items()]


@cache
def shared_fit(name):
    mgus, road, denmark = map(jp.datasets.load, DATA_SETS.values())
    if name == "fit":
        return jp.PiecewiseExponential("Surv(followup, death) ~ age", breaks=[0, 60, 432]).fit(mgus)
    if name == "trend":
        return jp.Poisson("deaths ~ year + age_group", exposure="person_years").fit(road)
    formula = "Counts(age, age + 1, deaths, person_years)"
    model = jp.Parametric(formula, transform="gompertz", period="year")
    return model.fit(denmark.query("age >= 60 and sex == 'male'"))


def names_for(source):
    """The names that examples may use. Data and fits are made only for those that do."""
    used = set(re.findall(r"(?<![\w.])\w+", source))
    data = {name: jp.datasets.load(DATA_SETS[name]) for name in used & set(DATA_SETS)}
    fits = {name: shared_fit(name) for name in used & {"fit", "trend", "law"}}
    return {"jp": jp, "np": np, "pd": pd, "jax": jax, "jnp": jnp, **data, **fits}


def section(docstring, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", docstring, re.MULTILINE)
    return found[1] if found else ""


def listed_parameters(docstring):
    heads = re.findall(r"^    (\*{0,2}\w+(?:, \w+)*):", section(docstring, "Args"), re.MULTILINE)
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


def parameters(value):
    is_error = inspect.isclass(value) and issubclass(value, BaseException)
    if is_error or value in NOT_BUILT_BY_USERS:
        return set()
    return set(inspect.signature(value).parameters) - {"self"}


def returns_something(value):
    if inspect.isclass(value):
        return False
    return inspect.signature(value).return_annotation not in (None, "None")


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """Also puts back what an example may change: the compilation cache and open figures."""
    import matplotlib.pyplot as plt
    from jax.experimental.compilation_cache import compilation_cache

    monkeypatch.chdir(tmp_path)
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    settings = {name: getattr(jax.config, name) for name in names}
    yield
    plt.close("all")
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize("value", cases())
def test_a_docstring_is_complete_and_its_example_runs(value):
    docstring = inspect.cleandoc(value.__doc__ or "")
    assert listed_parameters(docstring) == parameters(value)
    assert section(docstring, "Returns") or not returns_something(value), "no Returns"
    assert ">>>" in section(docstring, "Example"), "no Example"

    test = doctest.DocTestParser().get_doctest(docstring, {}, value.__name__, None, 0)
    test.globs = names_for("".join(example.source for example in test.examples))
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test, out=report.append).failed, "".join(report)
