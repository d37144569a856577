"""Commands and flags are public. One may be added here, and none removed or renamed."""

import inspect
import re
import shlex

import pytest
import typer

import jaxph as jp
from jaxph._cli.app import app

WRITE = "--output -o --format"
DRAW = f"{WRITE} --report --plot --label"
READ = "--where --hmd-exposures --encoding --decimal --dates --sheet --header --missing --text"
READ += " --names"
FIT = (
    f"data formula {READ} {DRAW} --plot-kind --table --save --by --weights --survey-weights "
    "--cluster --robust --level --max-steps --progress --no-progress --bootstrap "
    "--bootstrap-kind --bootstrap-method --seed --predict --times --predict-from --new "
    "--annual-change --life-expectancy --plot-term --plot-along"
)
PIECEWISE = f"{FIT} --breaks --strata --shift --step --within --proportionality"
FRAILTY = "--frailty --frailty-family --truncated"
LAW = "--infant --makeham --criterion --period --within"
RATES = f"data {READ} {DRAW} --events --exposure --by --level --time"
COMMANDS = {
    "fit piecewise": f"{PIECEWISE} {FRAILTY}",
    "fit competing": f"{PIECEWISE} --baseline --effects --censored",
    "fit multistate": f"{FIT} --state --breaks --strata --baseline --effects --censored --person",
    "fit parametric": f"{FIT} {LAW} --law --family --transform --fixed --start --q-test --refit "
    f"--no-refit --resample --wild --no-wild {FRAILTY}",
    "fit cox": f"{FIT} --strata --ties --proportionality",
    "adjust": f"fit data {READ} {DRAW} --at --kind --times --contrast --start --state --level",
    "contrast": f"fit {DRAW} --new --reference --kind --times --scale --start --state --level",
    "logrank": f"data formula {READ} {WRITE} --strata --weights",
    "fit poisson": f"{FIT} --exposure {FRAILTY}",
    "fit negative-binomial": f"{FIT} --exposure",
    "fit zero-inflated": f"{FIT} --exposure --inflation",
    "fit logistic": f"{FIT} --trials",
    "fit least-squares": f"{FIT} --sd",
    "laws": f"data formula {READ} {DRAW} --plot-kind {LAW} --families --transforms --by --weights "
    "--laws --progress --no-progress",
    "life-table": f"data formula {READ} {DRAW} --table --sex --close --level --age --time",
    "standardize rates": f"{RATES} --per --method --reference",
    "standardize direct": f"{RATES} --strata --standard --per --method --ages --reference",
    "standardize indirect": f"{RATES} --strata --standard --per --method --ages --totals",
    "standardize model": f"{RATES} --strata --constraint --effects --ages --totals",
    "trend": f"data {READ} {DRAW} --events --score --exposure --trials --method --order --by",
    "predict": f"fit data {READ} {DRAW} --new --kind --times --start --without --quantile --ever "
    "--state --frailty --life-table --life-expectancy --annual-change --level",
    "split": f"data formula {READ} {WRITE} --at --censored",
    "tabulate": f"data formula {READ} {WRITE} --breaks --scales --completed --weights --censored",
    "empirical": f"data formula {READ} {DRAW} --table --times --quantile --restricted-mean --start "
    "--state --weights --survey-weights --censored --level",
    "datasets": f"name {WRITE}",
}
COUNTERPARTS = {
    "fit piecewise": [jp.PiecewiseExponential, jp.Poisson.fit_by, jp.read_table],
    "fit competing": [jp.CompetingRisks],
    "fit multistate": [jp.MultiState],
    "fit parametric": [jp.Parametric],
    "fit poisson": [jp.Poisson],
    "fit negative-binomial": [jp.NegativeBinomial],
    "fit zero-inflated": [jp.ZeroInflatedPoisson],
    "fit logistic": [jp.Logistic],
    "fit least-squares": [jp.LeastSquares],
    "laws": [jp.compare_laws],
    "life-table": [jp.life_table],
    "standardize rates": [jp.rates],
    "standardize direct": [jp.standardize_direct],
    "standardize indirect": [jp.standardize_indirect],
    "standardize model": [jp.standardize_model],
    "trend": [jp.trend_test],
    "predict": [jp.Fit.predict],
    "split": [jp.split],
    "tabulate": [jp.tabulate],
    "empirical": [jp.empirical, jp.plot_empirical],
}


def leaves(command, path=""):
    if not hasattr(command, "commands"):
        yield path.strip(), command
    for name, child in getattr(command, "commands", {}).items():
        yield from leaves(child, f"{path} {name}")


FOUND = dict(leaves(typer.main.get_command(app)))


def test_the_flags_are_pinned():
    flags = {
        name: sorted(flag for each in command.params for flag in each.opts + each.secondary_opts)
        for name, command in FOUND.items()
    }
    assert flags == {name: sorted(text.split()) for name, text in COMMANDS.items()}


@pytest.mark.parametrize("name", COUNTERPARTS)
def test_each_python_argument_has_a_flag_with_its_default(name):
    defaults = {each.name: each.default for each in FOUND[name].params}
    if "label" in defaults:  # A flag that repeats is singular.
        defaults["labels"] = defaults["label"]
    for function in COUNTERPARTS[name]:
        for argument in inspect.signature(function).parameters.values():
            if argument.name not in ("self", "path", "solver", "executor", "ax", "keep"):
                assert argument.name in defaults
                if argument.default not in (None, argument.empty):
                    assert str(defaults[argument.name]) == str(argument.default)


@pytest.mark.parametrize("name", FOUND)
def test_help_has_examples_that_parse(jaxph, name):
    examples = re.findall(rf"^ *jaxph {name}(.*)", FOUND[name].help.replace("\\\n", " "), re.M)
    assert examples and f"jaxph {name}" in jaxph.text(f"{name} --help")
    for example in examples:
        FOUND[name].make_context(name, shlex.split(example))


def test_no_command_gives_help_and_the_version_is_told(jaxph):
    assert "standardize" in jaxph.text("") and "least-squares" in jaxph.text("fit")
    assert jaxph.text("--version") == f"jaxph {jp.__version__}\n"
