"""`jaxph fit multistate`, and predictions from what it saves."""

from pathlib import Path

import pandas as pd
from multistate_cases import FORMULA, NEW, model, recovery
from numpy.testing import assert_allclose

FIT = f'fit multistate spells.csv "{FORMULA}" --state state --breaks 0,2,5,inf'


def test_a_fit_and_its_predictions_are_the_librarys(jaxph):
    recovery().rename(columns={"state": "State"}).to_csv("spells.csv", index=False)
    fit = model().fit(recovery())
    tables = jaxph.tables(f"{FIT} --person id --save fit.json --plot states.png")
    assert_allclose(tables["estimates"].loc[fit.params.index, "estimate"], fit.params)
    assert Path("states.png").stat().st_size > 5000

    ask = "predict fit.json --new x=0.5 --new sex=m --times 3,6 --kind time_in_state"
    expected = fit.predict(NEW, "time_in_state", times=[3, 6], state="ill")
    for start in ("--state ill --plot times.png", "--new state=ill"):
        found = jaxph.tables(f"{ask} {start}")["predictions"]
        assert found["state"].tolist() == expected["state"].tolist()
        assert_allclose(found[["estimate", "upper"]], expected[["estimate", "upper"]])
    assert "from ill at 1" in jaxph.text(f"{ask} --state ill --start 1")
    assert "give --state." in jaxph.error(ask)


def test_the_predictions_of_a_fit_can_be_chosen_as_its_table_and_figure(jaxph):
    recovery().to_csv("spells.csv", index=False)
    ask = f"{FIT} --predict hazard --new x=0.5 --new sex=m --times 1,3"
    jaxph.text(f"{ask} --table predictions --output p.csv --plot-kind predictions --plot p.png")
    expected = model().fit(recovery()).predict(NEW, "hazard", times=[1, 3])
    assert_allclose(pd.read_csv("p.csv")["estimate"], expected["estimate"])
    assert Path("p.png").stat().st_size > 5000


def test_spells_that_overlap_are_named(jaxph):
    recovery().to_csv("spells.csv", index=False)
    assert "Spells of one 'sex' overlap in rows" in jaxph.error(f"{FIT} --person sex")
