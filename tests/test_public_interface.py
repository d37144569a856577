"""The public names and signatures. A line of public_interface.txt may be added, never lost."""

import ast
import inspect
from functools import cached_property
from pathlib import Path
from types import ModuleType

import pytest

import jaxph as jp
from jaxph._models.parametric.combined import CombinedCauses
from jaxph._models.parametric.comparison import LawComparison
from jaxph._models.parametric.q_test import QTest
from jaxph._results.delta import Derived

PINNED = Path(__file__).with_name("public_interface.txt")
RELEASED = Path(__file__).with_name("saved") / "format1" / "public_interface.txt"
# The released default gave a p-value that was too large.
CORRECTED_DEFAULTS = {"jaxph.Fit.q_test": ("wild=False", "wild=None")}
# Results that users hold, but never name or build.
RESULTS = [CombinedCauses, Derived, LawComparison, QTest]
NOT_BUILT_BY_USERS = [*RESULTS, jp.Bootstrap, jp.Fit, jp.Fits]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def describe(name, value):
    if isinstance(value, ModuleType):
        for inner in value.__all__:
            yield from describe(f"{name}.{inner}", getattr(value, inner))
    elif inspect.isclass(value) and issubclass(value, BaseException):
        yield f"{name}({value.__base__.__name__})"
    elif inspect.isclass(value):
        yield name + ("" if value in NOT_BUILT_BY_USERS else signature(value))
        ours = [kind for kind in value.__mro__ if kind.__module__.startswith("jaxph")]
        members = {n for kind in ours for n in [*vars(kind), *inspect.get_annotations(kind)]}
        for member in sorted(n for n in members if not n.startswith("_")):
            found = inspect.getattr_static(value, member, None)
            is_method = callable(found) and not isinstance(found, cached_property)
            yield f"{name}.{member}" + (signature(getattr(value, member)) if is_method else "")
    else:
        yield name + (signature(value) if callable(value) else "")


def interface():
    results = [line for kind in RESULTS for line in describe(kind.__name__, kind)]
    return [*describe("jaxph", jp), *results]


def test_the_interface_is_the_pinned_one():
    assert interface() == PINNED.read_text().splitlines()


def parameters(line):
    """A line's positional parameters as text, and its keywords' defaults (None if required)."""
    _, bracket, rest = line.partition("(")
    if not bracket:
        return None, {}
    arguments = ast.parse(f"def f({rest}: ...").body[0].args
    pairs = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    keywords = {name.arg: default and ast.unparse(default) for name, default in pairs}
    arguments.kwonlyargs, arguments.kw_defaults = [], []
    return ast.unparse(arguments), keywords


def holds(released, today):
    """Whether `today` differs only by new keyword-only parameters with defaults."""
    (positional, keywords), (positional_now, keywords_now) = map(parameters, (released, today))
    added = [default for name, default in keywords_now.items() if name not in keywords]
    kept = keywords.items() <= keywords_now.items()
    return positional == positional_now and kept and None not in added


def test_every_released_line_still_holds():
    today, broken = {line.partition("(")[0]: line for line in interface()}, []
    for line in RELEASED.read_text().splitlines():
        name = line.partition("(")[0]
        allowed = {line, line.replace(*CORRECTED_DEFAULTS.get(name, ("", "")))}
        if name not in today or not any(holds(each, today[name]) for each in allowed):
            broken.append(f"{line} is now {today.get(name, 'gone')}")
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("today", "expected"),
    [
        ("f(a, b=1, *, c, d=(1, 2))", True),
        ("f(a, b=1, *, e=None, d=(1, 2), c)", True),
        ("f(a, b=1, *, c, d=(1, 2), e)", False),
        ("f(a, b=1, e=None, *, c, d=(1, 2))", False),
        ("f(a, *, b=1, c, d=(1, 2))", False),
        ("f(z, b=1, *, c, d=(1, 2))", False),
        ("f(a, b=2, *, c, d=(1, 2))", False),
        ("f(a, b=1, *, c, d=(1, 3))", False),
        ("f(a, b=1, *, c)", False),
        ("f", False),
    ],
)
def test_a_signature_may_only_gain_optional_keywords(today, expected):
    assert holds("f(a, b=1, *, c, d=(1, 2))", today) is expected


if __name__ == "__main__":
    print("\n".join(interface()))
