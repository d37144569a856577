"""An event of 0 and 1 with value labels serves by its codes."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxph as jp

RECORDS = pd.DataFrame({"time": [1.0, 2, 3, 4], "Died": [1, 0, 1, 1]})


@pytest.fixture
def labelled(read, tmp_path):
    def write_and_read(labels, records=RECORDS):
        records.to_stata(path := tmp_path / "cohort.dta", value_labels={"Died": labels})
        return read(path.read_bytes())

    return write_and_read


def test_the_label_coded_1_is_the_event(labelled, jaxph):
    frame = labelled({0: "living", 1: "dead"})
    assert frame["Died"].tolist() == ["dead", "living", "dead", "dead"]
    with pytest.warns(jp.DataWarning, match="is 'dead'"):
        curve = jp.empirical("Surv(time, Died) ~ 1", frame[frame["time"] > 0], times=[3])
    assert curve["estimate"].item() == approx(3 / 4 * 1 / 2)
    for event in ("died", "died == 'dead'"):
        found = jaxph.tables(f'fit piecewise cohort.dta "Surv(time, {event}) ~ 1" --breaks 0,5')
        assert found["baseline"]["estimate"].item() == approx(3 / 10)
        assert ("'dead', which the file codes as 1" in found["notes"]) == (event == "died")


def test_other_codes_are_still_asked_about(labelled):
    frame = labelled({1: "living", 2: "dead"}, RECORDS.eval("Died = Died + 1"))
    with pytest.raises(jp.DataError, match="Say which value is the event"):
        jp.empirical("Surv(time, Died) ~ 1", frame)


def test_losing_every_censored_record_is_still_refused(labelled):
    frame = labelled({0: "living", 1: "dead"}, RECORDS.assign(time=[1, np.nan, 3, 4]))
    with pytest.raises(jp.DataError, match="remove every censored record"):
        jp.empirical("Surv(time, Died) ~ 1", frame)
