"""Terms and axes in words, the user's own labels, and ages in their order."""

import numpy as np
import pandas as pd
import pytest

import jaxph as jp
from jaxph._columns.table import Table
from jaxph._formulas.design import Design
from jaxph._formulas.expressions import Expression
from jaxph._formulas.terms import parse_terms
from jaxph._report.labels import labelled, time_words
from jaxph._report.order import in_age_order
from jaxph._report.terms import TermNames

AGES = ["10-14", "5-9", "85+", "<1", "unknown"]
TIMES, DASH, MINUS = "\N{MULTIPLICATION SIGN}", "\N{EN DASH}", "\N{MINUS SIGN}"
ROWS = pd.DataFrame(
    {
        "sex": list("FM") * 5,
        "band": AGES * 2,
        "blood_sugar": np.arange(1.0, 11),
        "a:b": ["x:y", "z]"] * 5,
    }
)


def names_of(formula, prefix="", absent=()):
    design = Design.learn(parse_terms(formula), Table(ROWS))[0]
    return TermNames([prefix + name for name in design.names], design.sources, [design], absent)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("sex", "sex: M vs F"),
        ("0 + sex", "sex: M"),
        ("C(sex, Treatment('M'))", "sex: F vs M"),
        ("C(sex, contr.sum)", "sex, contrast S.F"),
        ("sex * blood_sugar", f"sex: M {TIMES} blood sugar"),
        ("np.log(blood_sugar + 1)", "log of (blood sugar + 1)"),
        ("I((blood_sugar - 5) / 2)", f"(blood sugar {MINUS} 5) / 2"),
        ("bs(blood_sugar, df=3)", "blood sugar, spline 3"),
        ("`a:b`", "a:b: z] vs x:y"),
    ],
)
def test_terms_in_words(formula, words):
    names = names_of(formula)
    assert names.words(names.names[-1]) == words


def test_a_cause_named_like_a_column_is_no_interaction():
    names = names_of("blood_sugar * sex", prefix="blood_sugar:")
    assert names.words("blood_sugar:sex[T.M]") == f"blood sugar {DASH} sex: M vs F"


def test_no_reference_is_named_where_it_may_be_another():
    assert names_of("band", absent={1}).words("band[T.85+]") == "band: 85+"
    assert names_of("band", absent={3}).words("band[T.85+]") == "band: 85+ vs 10-14"


def test_own_labels():
    names = names_of("sex + log(blood_sugar)")
    with labelled({"sex": "Sex", "M": "men", "sex:F": "women", "log( blood_sugar )": "Glucose"}):
        assert [*map(names.words, names.names[1:])] == ["Sex: men vs women", "Glucose"]
        with labelled({"sex[T.M]": "Men"}):
            assert names.words("sex[T.M]") == "Men"
    assert names.words("sex[T.M]") == "sex: M vs F"
    with pytest.raises(jp.DataError, match="dict of texts"), labelled(["Men"]):
        pass


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("b - dodm", "time since dodm"),
        ("years(exit - birth_date)", "years since birth date"),
        ("days(exit - entry) / 7", "time since entry"),
        ("age + followup / 12", "time"),
        ("exit", "time"),
        ("age_start", "age start"),
    ],
)
def test_time_in_words(code, words):
    assert time_words(Expression.parse(code)) == words


def test_terms_go_by_age_and_splines_are_told_apart():
    names = names_of("band + cr(blood_sugar, df=3):sex + sex")
    ordered = [names.names[i] for i in np.argsort(names.ranks)]
    assert ordered[1:5] == [f"band[T.{age}]" for age in ("<1", "5-9", "85+", "unknown")]
    assert names.is_basis.tolist() == ["cr(" in name for name in names.names]


def test_rows_go_by_age_unless_their_order_was_chosen():
    table = pd.DataFrame({"sex": np.repeat(["F", "M"], 5), "age": AGES * 2, "n": range(10)})
    assert in_age_order(table)["n"].tolist() == [3, 1, 0, 2, 4, 8, 6, 5, 7, 9]
    assert in_age_order(table[::-1]).equals(table[::-1])
    assert in_age_order(table[["n", "age"]])["n"].is_monotonic_increasing
