"""The public names and signatures. A line of public_interface.txt may be added, never lost."""

import inspect
from functools import cached_property
from pathlib import Path
from types import ModuleType

import jaxph as jp
from jaxph._inference.delta import Derived
from jaxph._models.combine_causes import CombinedCauses
from jaxph._models.law_form.comparison import LawComparison
from jaxph._models.law_form.q_test import QTest

PINNED = Path(__file__).with_name("public_interface.txt")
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


if __name__ == "__main__":
    print("\n".join(interface()))
