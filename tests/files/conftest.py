"""Reading files that a test has just written."""

import warnings

import pytest

from jaxph import DataWarning, read_table


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file, and check that every note was also a warning."""

    def write_and_read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            frame = read_table(path, **options)
        told = [str(each.message) for each in caught if each.category is DataWarning]
        assert told == frame.attrs["notes"]
        return frame

    return write_and_read
