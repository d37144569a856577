"""Sizes past which a file is refused, so that a small or damaged one cannot exhaust memory."""

from jaxph._limits import check_limit

BYTES = 2**31
COLUMNS = 2**14
CELLS = 250_000_000
# Real tables compress 3 to 50 times, and have few cells that take no room in their file.
EXPANSION = 200
BYTES_ALWAYS_ALLOWED = 2**25
CELLS_ALWAYS_ALLOWED = 20_000_000

_REMEDY = "If the table is really so large, read it with pandas or Polars and pass the frame."


def check_bytes(size: int, packed: int | None = None) -> None:
    """Refuse `size` bytes of content, which may have been unpacked from `packed` bytes."""
    check_limit(size, BYTES, "Bytes of data", _REMEDY)
    if packed is not None:
        most = max(BYTES_ALWAYS_ALLOWED, EXPANSION * packed)
        remedy = f"Few real tables compress over {EXPANSION} times. If this one does, unpack it."
        check_limit(size, most, "Bytes after unpacking", remedy)


def check_shape(rows: int, columns: int, stored: int = CELLS) -> None:
    """Refuse too large a table, or one that is vast only by its gaps: `stored` cells take room."""
    check_limit(columns, COLUMNS, "Columns", _REMEDY)
    check_limit(rows * columns, CELLS, "Cells", _REMEDY)
    remedy = "Nearly all are empty. Delete what lies outside the table."
    check_limit(rows * columns, stored + CELLS_ALWAYS_ALLOWED, "Cells", remedy)
