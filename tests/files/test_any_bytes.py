"""Whatever the bytes, the reader gives a frame or a DataError; and sound tables lose nothing."""

import gzip
import io

import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxph import DataError

QUICK = settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
TABLE = pd.DataFrame({"sex": pd.Categorical(["f", "m"]), "site": ["a", "b"], "n": [1.5, 2]})


def saved(write, **options):
    content = io.BytesIO()
    write(content, **options)
    return content.getvalue()


SOUND_FILES = [
    b"Title\n\nsex;day;n\nf;31.01.2024;1.234,5\nm;01.02.2024;7\nSource: us\n",
    b"Oz, Deaths (period 1x1), Last modified: 2020\n\nYear Age Female Male Total\n"
    b"2000 0 1.0 2.0 3.0\n2000 110+ . 1.0 1.0\n",
    b'"Notes"\t"Age"\t"Age Code"\tDeaths\n\t"1-4"\t"1"\t12\n"Total"\t\t\t12\n"---"\n"Dataset: x"\n',
    gzip.compress(b"a,b\n1,2\n"),
    TABLE.to_parquet(),
    saved(TABLE.to_stata),
    saved(TABLE.to_stata, version=118),
    saved(TABLE.to_excel, engine="openpyxl"),
]
CELLS = st.sampled_from(
    [
        *["", " ", "a", "b c d", "0", "7", "007", "-1.5", "1,5", "1.234", "1,234", "1e999", "inf"],
        *["NA", "-", "*", "true", "Total", "Source: x", "# x", "85+", '"', '"a,b"', "\0", "é"],
        *["2024-01-31", "01/02/2024", "13/13/2024", "0001-01-01 00:00+09:00", "\u0663", "\xb2"],
    ]
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "decimal": st.sampled_from(".,"),
        "dates": st.sampled_from(["dmy", "mdy"]),
        "header": st.integers(1, 3),
        "missing": st.sampled_from([7, "a"]),
    },
)


@st.composite
def damaged_files(draw):
    content = bytearray(draw(st.sampled_from(SOUND_FILES)))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        content[start : start + draw(st.integers(0, 2))] = draw(st.binary(max_size=2))
    return bytes(content)


@st.composite
def untidy_tables(draw):
    width = draw(st.integers(1, 3))
    row = st.lists(CELLS, min_size=width, max_size=width + draw(st.integers(0, 1)))
    rows = [list("xyz"[:width])] * draw(st.integers(0, 1)) + draw(st.lists(row, max_size=5))
    return "\n".join(map(draw(st.sampled_from(",;\t ")).join, rows))


def check_frame_or_error(read, content, options):
    try:
        frame = read(content, **options)
    except DataError as error:
        assert "table: " in str(error)
    else:
        assert len(frame) > 0
        assert frame.columns.is_unique


@QUICK
@given(st.binary() | damaged_files(), st.just({}) | OPTIONS)
def test_any_bytes(read, content, options):
    check_frame_or_error(read, content, options)


@QUICK
@given(untidy_tables(), OPTIONS)
def test_any_cells(read, content, options):
    check_frame_or_error(read, content, options)


@QUICK
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["north", "New York", "a, b", "c;d", 'the "east"', "5-9"]),
            st.integers(-(10**9), 10**9),
            st.floats(-1e15, 1e15),
        ),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (",", ",")]),
    st.permutations(["label", "count", "value"]),
)
def test_a_written_table_is_read_back_exactly(read, rows, marks, order):
    table = pd.DataFrame(rows, columns=["label", "count", "value"])[order]
    separator, decimal = marks
    frame = read(table.to_csv(index=False, sep=separator, decimal=decimal), decimal=decimal)
    assert frame.to_dict("list") == table.to_dict("list")
