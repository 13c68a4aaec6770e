"""Read a text file in whichever encoding it was saved."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from jaxrb.base.arguments import option
from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_FILE_BYTES, require_file_size

_GZIP_MARK = b"\x1f\x8b"
# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


# Whole words of high bytes are another alphabet, and the other two patterns are pieces of UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|\xe2\x80")


def read_bytes(path: Path, most: int = MAX_FILE_BYTES) -> bytes:
    """Read a file, and unpack it if it is gzipped.

    Reading stops at `most` bytes, so an endless one is refused.
    """
    with path.open("rb") as file:
        data = file.read(most + 1)
    require_file_size(len(data), most=most)
    if data.startswith(_GZIP_MARK):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"this is not a readable .gz file ({error})") from None
        require_file_size(len(data), "the file, unpacked,", most)
    if not data:
        raise InputError("the file is empty")
    return data


def decode(data: bytes, encoding: str | None = None) -> str:
    """Decode text in the named `encoding`. Without one, try UTF-8, UTF-16, UTF-32 and Windows-1252."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive, not text: save the sheet as .xlsx or CSV")
    # A byte-order mark is the file's own word on its encoding, so it outranks the user's.
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    named = marked or (None if data.startswith(codecs.BOM_UTF8) else encoding)
    text = _decode_as(data, named) if named else _decode_unmarked(data)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds a NUL character, so this is not text")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(
            f"unknown encoding {encoding!r:.60}: try cp1251, shift_jis, gbk or the like"
        ) from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"line {line} is not text in {encoding}: {_remedy()}") from None


def _decode_unmarked(data: bytes) -> str:
    even_nuls = data[:200:2].count(0)
    odd_nuls = data[1:200:2].count(0)
    if 4 * (even_nuls + odd_nuls) >= len(data[:200]) > 0:
        return _decode_as(data, "utf-16-be" if even_nuls > odd_nuls else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        if odd := _NOT_WESTERN.search(data):
            line = data.count(b"\n", 0, odd.start()) + 1
            raise InputError(
                f"line {line}: the file mixes encodings or uses another code page: {_remedy()}"
            ) from None
        return _decode_as(data, "cp1252")


def _remedy() -> str:
    return f"save it as UTF-8, or name its encoding with {option('encoding')}"
