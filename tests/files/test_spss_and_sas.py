"""SPSS and SAS files."""

import sys
from datetime import date

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxph import DataError

TABLE = pd.DataFrame(
    {
        "region": ["Zürich", "", "Bern"],
        "year": [1990.0, 1991.0, 1992.0],
        "score": [0.1, -9, np.nan],
        "entry": [date(2001, 2, 3), None, date(1950, 1, 1)],
    }
)
WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda *given: pyreadstat.write_sav(*given, compress=True),
    "xpt5": lambda *given: pyreadstat.write_xport(*given, file_format_version=5),
    "xpt8": pyreadstat.write_xport,
}


@pytest.fixture
def saved(tmp_path):
    def write(writer, frame=TABLE, **options):
        writer(frame, str(tmp_path / "saved"), **options)
        return (tmp_path / "saved").read_bytes()

    return write


@pytest.mark.parametrize("kind", WRITERS)
def test_spss_and_sas_values_come_back(read, saved, kind):
    frame = read(content := saved(WRITERS[kind]))
    assert frame["region"].fillna("?").tolist() == ["Zürich", "?", "Bern"]
    np.testing.assert_array_equal(frame["year"], np.array([1990, 1991, 1992]), strict=True)
    np.testing.assert_array_equal(frame["score"], [0.1, -9, np.nan])
    assert frame["entry"].tolist() == [pd.Timestamp(2001, 2, 3), pd.NaT, pd.Timestamp(1950, 1, 1)]
    assert frame.attrs["notes"] == []
    frame = read(content, missing=-9, text="year")
    assert frame["score"].count() == 1 and frame["year"][0] == "1990"


def test_spss_labels_and_declared_missing_values(read, saved):
    codes = pd.DataFrame({"sex": [2, 1, 9], "age": [40, 998, 999], "site": ["l", "s", "x"]})
    labels = {"sex": {1: "male", 2: "female", 9: "refused"}, "site": {"l": "lung", "s": "skin"}}
    declared = {"sex": [9], "age": [{"lo": 990, "hi": 999}], "site": ["x"]}
    frame = read(
        saved(pyreadstat.write_sav, codes, variable_value_labels=labels, missing_ranges=declared)
    )
    assert frame.iloc[0].tolist() == ["female", 40, "lung"] and frame.iloc[2].isna().all()
    assert list(frame["sex"].cat.categories) == ["male", "female"]
    assert "'sex', as the file declares: 'refused' (1 cell)" in frame.attrs["notes"][0]


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_cut_short(read, saved, kind):
    content = saved(WRITERS[kind], pd.concat([TABLE] * 30))
    for end in (100, len(content) - 500):
        with pytest.raises(DataError, match="damaged or cut short"):
            read(content[:end])


def test_a_transport_file_with_two_tables(read, saved):
    content = saved(WRITERS["xpt5"])
    with pytest.raises(DataError, match="several tables"):
        read(content + content[240:])


def test_a_sas_data_set_is_known_by_its_first_bytes(read):
    with pytest.raises(DataError, match="This SAS file is damaged"):
        read(bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011") + bytes(9))


@pytest.mark.parametrize(
    ("content", "module"), [(b"$FL2", "pyreadstat"), (b"\xd0\xcf\x11\xe0", "python_calamine")]
)
def test_the_message_names_the_extra(read, monkeypatch, content, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"jaxph\[files\].*install '{module.replace('_', '-')}"):
        read(content)


def test_a_library_that_is_too_old_is_not_used(read, monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda _: "0.6.1")
    with pytest.raises(DataError, match=r"python-calamine>=0\.7"):
        read(b"\xd0\xcf\x11\xe0")
