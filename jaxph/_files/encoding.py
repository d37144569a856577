"""Text in any encoding as UTF-8."""

import codecs
import re
from contextlib import suppress

from jaxph._errors import DataError
from jaxph._files.options import option, quoted

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Other code pages, read as Windows-1252, give rare signs, long runs of accented letters,
# or words that have no plain letter.
_NOT_WESTERN = re.compile(
    r"[\u0192\u02c6\u02dc\u201a\u2039\u203a¤¦¨¬¯\xb8¹¶¾ÐðÞþÝý]|[À-ÿ]{3}|[a-z][£¥³¼½¿][a-z]"
    r"|(?<![A-Za-zÀ-ÿ])(?![àÀé\xd7](?![À-ÿ]))[À-ÿ]+(?![A-Za-zÀ-ÿ])"
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]|\0{64}")
_BYTES_SEARCHED = 4096


def as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """`content` in UTF-8, with no byte-order mark and no bare carriage returns."""
    if not content.isascii() or encoding or b"\0" in content[:100]:
        content = _recode(content, _marked_encoding(content) or encoding, notes)
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    _refuse_binary(content)
    if found := _CONTROL.search(content, 0, _BYTES_SEARCHED):
        notes.append(f"{_name_control(content, found)}. The file may be damaged.")
    return content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


def _marked_encoding(content: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    if re.match(rb"([^\0]\0){4}", content):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){4}", content) else None


def _recode(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    try:
        return content.decode(encoding or "utf-8").encode()
    except UnicodeDecodeError as error:
        if encoding is None:
            return _from_code_page(content, error.start, notes).encode()
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} is not valid in the encoding {encoding}. "
            "The file is damaged, or wholly or partly in another encoding."
        ) from error
    except (LookupError, ValueError, TypeError) as error:
        raise DataError(
            f"{encoding!r} is not a text encoding. Common ones are 'utf-8', 'cp1252' and 'cp1250'."
        ) from error


def _from_code_page(content: bytes, first_bad: int, notes: list[str]) -> str:
    _refuse_binary(content)
    number = content.count(b"\n", 0, first_bad) + 1
    start = max(content.rfind(b"\n", 0, first_bad) + 1, first_bad - 20)
    piece = content[start : first_bad + 20].splitlines()[0]
    patched = content.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", patched)) >= patched.count("\ufffd"):
        raise DataError(
            f"The encoding is mixed: line {number} ({quoted(piece.decode(errors='replace'))}) "
            "is not UTF-8, while other text is. Retype it, or name the encoding of the whole "
            f"file, as in {option('encoding', 'cp1252')}."
        )
    with suppress(UnicodeDecodeError):
        text = content.decode("cp1252")
        if not _NOT_WESTERN.search(text):
            notes.append(
                "The file is not UTF-8 and was read as Western European (cp1252), so line "
                f"{number} has {quoted(piece.decode('cp1252'))}. If that is wrong, name the "
                f"encoding, as in {option('encoding', 'cp1250')}."
            )
            return text
    guess = _likeliest_encoding(content[start : start + 100_000].rsplit(b"\n", 1)[0])
    shown = quoted(piece.decode(guess, "replace"))
    raise DataError(
        f"Line {number} is not UTF-8, and the file does not say what its encoding is. Name it. One "
        f"guess is {option('encoding', guess)}, which gives {shown}."
    )


def _likeliest_encoding(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    common = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950, 850)]
    best = from_bytes(sample, cp_isolation=[*common, "gb18030", "mac_roman"]).best()
    return best.encoding if best else "cp1252"


def _refuse_binary(content: bytes) -> None:
    """Text may have a stray control character, or repeat one; other files have many kinds."""
    found = list(_CONTROL.finditer(content, 0, _BYTES_SEARCHED))
    kinds = {each[0] for each in found}
    if len(kinds) > 2 or (len(found) > 2 and b"\0" in content[:_BYTES_SEARCHED]):
        raise DataError(
            f"This is not a CSV file or any other that jaxph reads, or it is damaged. "
            f"{_name_control(content, found[0])}, and more follow."
        )


def _name_control(content: bytes, found: re.Match[bytes]) -> str:
    line = content.count(b"\n", 0, found.start()) + 1
    return f"Line {line} has the control character {found[0][:1].decode()!r}"
