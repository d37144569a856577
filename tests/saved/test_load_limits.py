"""Files that would exhaust memory are refused first."""

import json

import pytest

import jaxph as jp


@pytest.mark.parametrize(("size", "message"), [(3_000_000_001, "too large"), (2**30, "not a fit")])
def test_a_large_file_is_refused_unread(tmp_path, size, message):
    with (tmp_path / "fit.json").open("wb") as file:
        file.truncate(size)
    with pytest.raises(jp.DataError, match=message):
        jp.load(tmp_path / "fit.json")


def test_an_empty_array_cannot_claim_a_huge_shape(tmp_path):
    array = {"$array": "float64", "shape": [0, 10**10], "values": []}
    (tmp_path / "fit.json").write_text(json.dumps({"format": "jaxph-fit", "fit": {"own": array}}))
    with pytest.raises(jp.DataError, match="larger than the file"):
        jp.load(tmp_path / "fit.json")
