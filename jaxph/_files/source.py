"""A file's bytes, unpacked within limits, and the format that they show."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path
from typing import IO, Any, Literal

from jaxph._errors import DataError, listing
from jaxph._limits import check_limit

FilePath = str | os.PathLike[str]

_COMPRESSIONS: dict[bytes, tuple[str, Any]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
}
Format = Literal["xlsx", "xls", "ods", "Parquet", "Stata", "SPSS", "SAS", "SAS transport", "text"]
_FORMATS: dict[bytes, Format] = {
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1[\x00-\x08\x15\x16]": "Parquet",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "Stata",
    rb"\$FL[23]": "SPSS",
    rb"\0{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*": "SAS transport",
}
_FOREIGN = {
    rb"PK.{28}mimetypeapplication/vnd.oasis.opendocument.(?!spread)": "a document or drawing",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code",
    rb"RD[XA][23]\n|X\n\0\0\0": "an R data file",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalogue of formats",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"ARROW1": "an Arrow file",
    rb"%PDF": "a PDF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)": "a web page or XML",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "JSON",
}
# An older calamine shifts the cells of some ods files.
_EXTRA = {"pyreadstat": (1, 3, 3), "python-calamine": (0, 7)}

# Sizes past which a file is refused, so that a small or damaged one cannot exhaust memory.
BYTES = 2**31
COLUMNS = 2**14
CELLS = 250_000_000
# Real tables compress 3 to 50 times, and have few cells that take no room in their file.
EXPANSION = 200
BYTES_ALWAYS_ALLOWED = 2**25
CELLS_ALWAYS_ALLOWED = 20_000_000
_REMEDY = "If the table is really so large, read it with pandas or Polars and pass the frame."


def read_bytes(path: FilePath) -> bytes:
    """The content of a local file or pipe."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the path of a file, not {type(path).__name__}.")
    name = os.fsdecode(path)
    if re.match(r"[A-Za-z][\w+]+://", name):
        raise DataError(f"{name!r} is a web address. Download the file and give its path.")
    file = Path(os.path.expanduser(name))
    try:
        if file.is_dir():
            raise DataError(f"{name!r} is a folder. Give the path of a file.")
        with naming(path), file.open("rb") as stream:
            check_bytes(file.stat().st_size)
            return stream.read() if file.is_file() else _read_within_limit(stream)
    except DataError:
        raise
    except FileNotFoundError as error:
        raise DataError(f"There is no file {name!r}.{_nearest_file(file)}") from error
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {name!r}: {reason}.") from error


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name before the message of any `DataError`."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{os.fsdecode(path)}: {error}") from error.__cause__


@contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Turn a library's failure into a `DataError`: damaged files raise every kind of exception."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            yield
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        detail = str(error).strip().partition("\n")[0][:100] or type(error).__name__
        raise DataError(
            f"This {kind} file is damaged or cut short ({detail!r}). Save or download it again."
        ) from error


def optional_library(package: str, kind: str) -> Any:
    """A package of the extra `files`, which a `kind` of file needs."""
    from importlib import import_module, metadata

    least = _EXTRA[package]
    with suppress(ImportError):
        if tuple(map(int, re.findall(r"\d+", metadata.version(package)))) >= least:
            return import_module(package.replace("-", "_"))
    raise DataError(
        f"Reading {kind} files needs the extra jaxph[files]. Install it, or only the part for "
        f"these (pip install '{package}>={'.'.join(map(str, least))}'), or save the table as CSV."
    )


def unpacked(content: bytes) -> bytes:
    """The file inside a compressed file or a zip archive; any other content as it is."""
    packed = len(content)
    for _ in range(4):
        if (inner := _inner_file(content, packed)) is None:
            return content
        content = inner
    raise DataError("This file is compressed many times over. Unpack it first.")


def _inner_file(content: bytes, packed: int) -> bytes | None:
    for signature, (kind, open_stream) in _COMPRESSIONS.items():
        if re.match(signature, content):
            with reporting_damage(kind), open_stream(io.BytesIO(content)) as stream:
                return _read_within_limit(stream, packed)
    if not content.startswith(b"PK\x03\x04"):
        return None
    _refuse_foreign(content)
    with reporting_damage("Excel or zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), packed)
        names = [name for name in archive.namelist() if not re.search(r"^__MACOSX|/$", name)]
        if "xl/workbook.bin" in names:
            raise DataError("This is a binary Excel workbook (.xlsb). Save it as xlsx or CSV.")
        if "content.xml" in names or any(name.startswith("xl/") for name in names):
            return None
        if len(names) != 1:
            held = listing(map(repr, names)) or "no file"
            raise DataError(f"This zip archive holds {held}. Unpack it and give one file.")
        with archive.open(names[0]) as stream:
            return _read_within_limit(stream, packed)


def format_of(content: bytes) -> Format:
    """The format by the first bytes, since names mislead: WONDER calls its text files .xls."""
    _refuse_foreign(content)
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return "ods" if "content.xml" in archive.namelist() else "xlsx"
    return next((kind for start, kind in _FORMATS.items() if re.match(start, content)), "text")


def _refuse_foreign(content: bytes) -> None:
    for signature, kind in _FOREIGN.items():
        if re.match(signature, content[:200], re.DOTALL):
            raise DataError(f"This is {kind}. Save the table as CSV, xlsx, Parquet or Stata.")


def _read_within_limit(stream: IO[bytes], packed: int | None = None) -> bytes:
    whole = io.BytesIO()
    while block := stream.read(2**22):
        whole.write(block)
        check_bytes(whole.tell(), packed)
    return whole.getvalue()


def _nearest_file(file: Path) -> str:
    with suppress(OSError):
        if close := get_close_matches(file.name, os.listdir(file.parent), n=1, cutoff=0.8):
            return f" Did you mean {str(file.with_name(close[0]))!r}?"
    return ""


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
    if stored < CELLS:
        remedy = "Nearly all are empty. Delete what lies outside the table."
        check_limit(rows * columns, stored + CELLS_ALWAYS_ALLOWED, "Cells", remedy)
    check_limit(rows * columns, CELLS, "Cells", _REMEDY)
