"""Read text as people save it, and write users' text so that it stays text."""

import codecs
import re
import unicodedata
from pathlib import Path

from jaxrb.model.errors import InputError
from jaxrb.model.limits import MAX_FILE_BYTES, require_file_size

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Whole words of high bytes are another alphabet, and the other two patterns are pieces of UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|\xe2\x80")
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def read_bytes(path: Path) -> bytes:
    """The file's content. Reading stops at the size limit, so an endless pipe is refused too."""
    with path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    require_file_size(len(data))
    if not data:
        raise InputError("the file is empty")
    return data


def decode(data: bytes) -> str:
    """Text from UTF-8, UTF-16 or UTF-32, with or without a mark, or else from Windows-1252."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive, not text: save the sheet as CSV")
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    even_nuls, odd_nuls = data[:200:2].count(0), data[1:200:2].count(0)
    if not encodings and 4 * (even_nuls + odd_nuls) >= len(data[:200]) > 0:
        encodings = ["utf-16-be" if even_nuls > odd_nuls else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252" and (odd := _NOT_WESTERN.search(data)):
            line = data.count(b"\n", 0, odd.start()) + 1
            raise InputError(
                f"line {line}: the file mixes encodings or uses another code page: save it as UTF-8"
            )
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(f"line {line} holds a NUL character, so this is not text")
        return text.lstrip("\ufeff").rstrip("\x1a")
    raise InputError("this is not text in UTF-8, UTF-16 or Windows-1252: save it as UTF-8")


def canonical(label: str) -> str:
    """The form in which labels are compared: no outer spaces, accents composed."""
    return unicodedata.normalize("NFC", label.strip())


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in text)


def spreadsheet_safe(text: str) -> str:
    """`text`, behind an apostrophe if a spreadsheet would run it as a formula.

    Text that already looks guarded gets one more, so no two texts give the same cell.
    """
    return f"'{text}" if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text
