"""Bad input gets one message, a status that is not 0, and no traceback."""

import os
from pathlib import Path

import pytest

from jaxph._cli.wording import in_flags

FIT = 'fit poisson data.csv "deaths ~ age"'
HAZARD = 'fit piecewise example:mgus "Surv(followup, death) ~ age"'
# Reading would fail, so any other message came before the work began.
UNREAD = 'fit poisson absent.csv "deaths ~ age"'
CONTENT = "age,deaths\n1,2\n2,3\n3,5\n"


@pytest.fixture(autouse=True)
def data(jaxph):
    Path("data.csv").write_text(CONTENT)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('fit poisson data.csv "deths ~ age"', "Did you mean 'deaths'?"),
        (f"{FIT} --by aeg", "Did you mean 'age'?"),
        (f"{FIT} --text aeg", "Did you mean 'age'?"),
        ('fit poisson dat.csv "deaths ~ age"', "Did you mean 'data.csv'?"),
        ('fit poisson example:mgs "deaths ~ age"', "Did you mean 'mgus'?"),
        ('fit poisson data.csv "deaths ~ open(age)"', "may not call 'open'"),
        ('fit poisson "deaths ~ age" data.csv', "outcome ~ terms"),
        (f"{FIT} --where age=2", "--where takes a test"),
        (f"{FIT} --where age", "--where must test a column"),
        (f"{FIT} --where age>9", "No row meets"),
        (f"{FIT} --hmd-exposures data.csv", "Human Mortality Database"),
        (f"{HAZARD} --missing 9", "--missing does not apply"),
        (f"{HAZARD} --breaks 0,1x", "--breaks needs a number where it has '1x'"),
        (f"{HAZARD} --shift sex=2", "as in education:higher=2"),
        (f"{HAZARD} --shift sex:mael=2", "Did you mean 'male'?"),
        (f"{HAZARD} --shift sex:male=2 --shift age", "all fixed or all estimated"),
        (f"{HAZARD} --step 2", "--step needs --shift"),
        ('laws example:mgus "Surv(followup, death)" --criterion q', "--period 'year'"),
        (f"{UNREAD} --level 95", "between 0 and 1"),
        (f"{UNREAD} --bootstrap 1", "--bootstrap must be a whole number, 2 or more"),
        (f"{UNREAD} --bootstrap 9 --bootstrap-method bc", "--bootstrap-method must be one of"),
        (f"{UNREAD} --bootstrap-kind row", "needs --bootstrap"),
        (f"{UNREAD} --by age --save fit.json", "--save holds one fit"),
        (f"{UNREAD} -o nowhere/out.csv", "there is no folder"),
        (f"{UNREAD} --save data.csv/fit.json", "there is no folder"),
        (f"{UNREAD} --report .", "it is a folder"),
        (f"{UNREAD} --report {'x' * 300}", "too long"),
        (f"{UNREAD} -o out.doc", "End --output in"),
        (f"{UNREAD} -o out.csv --format xlsx", "does not suit"),
        (f"{UNREAD} --plot out.gif", "End --plot in"),
        (f"{UNREAD} --plot out.png --plot-kind pie", "--plot-kind must be one of"),
        (f"{UNREAD} --table estimate", "--table must be one of"),
        (f"{UNREAD} -o out.json --save ./out.json", "both name"),
    ],
)
def test_messages(jaxph, line, message):
    assert message in jaxph.error(line)
    assert os.listdir() == ["data.csv"]


@pytest.mark.parametrize(
    ("line", "message"),
    [("fit poison", "poison"), (f"{FIT} --seed x", "--seed"), ("trend data.csv", "--events")],
)
def test_misuse(jaxph, line, message):
    assert message in (found := jaxph.error(line, status=2)) and "--help" in found


@pytest.mark.parametrize("flag", ["--output", "--save", "--report"])
@pytest.mark.parametrize("name", ["data.csv", "./data.csv", "soft.csv", "hard.csv"])
def test_the_input_is_never_overwritten(jaxph, flag, name):
    os.symlink("data.csv", "soft.csv")
    os.link("data.csv", "hard.csv")
    assert "would overwrite the input" in jaxph.error(f"{FIT} {flag} {name}")
    assert Path("data.csv").read_text() == CONTENT


def test_a_read_only_folder(jaxph, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # Permissions do not bind root.
    assert "is read-only" in jaxph.error(f"{UNREAD} -o out.csv")


@pytest.mark.parametrize("spoil", [Path.touch, lambda path: (path.mkdir(), path.chmod(0o777))])
def test_an_unusable_cache_is_told_and_left_alone(jaxph, tmp_path, monkeypatch, spoil):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    spoil(tmp_path / "jaxph")
    done = jaxph(FIT)
    assert done.status == 0 and "Rate ratios" in done.out
    assert "without the compilation cache" in done.err and not list(tmp_path.glob("jaxph/*"))


def test_flags_replace_arguments_but_not_the_users_text():
    message = "The standard's 'ages=3' cuts ages='65+' in bs(x, df=4). Use strata=."
    expected = "The standard's 'ages=3' cuts --ages '65+' in bs(x, df=4). Use --strata."
    assert in_flags(message, ["ages", "strata"]) == expected
