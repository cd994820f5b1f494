"""Input files as text, however they were saved."""

import bz2
import codecs
import gzip
import lzma
import stat
import zlib
from pathlib import Path

from qsgw_dask.errors import InputError

MAX_FILE_BYTES = 32 * 2**20

# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text, with plain line feeds and no byte-order mark."""
    text = decode(read_bytes(path))
    if text is None:
        raise InputError(f"{path}: the file is binary or damaged, not text")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is compressed, and never more than the size limit."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a folder, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is not a regular file")
        if status.st_size <= MAX_FILE_BYTES:
            data = _unpack(path)
            if len(data) <= MAX_FILE_BYTES:
                return data
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (EOFError, zlib.error, lzma.LZMAError):
        raise InputError(f"{path}: the compressed file is truncated or damaged") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror or error})") from None
    raise InputError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES >> 20} MB")


def decode(data: bytes) -> str | None:
    """The text in these bytes, or None if they are not text."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            return None
        # Numbers, symbols and keywords are ASCII in every code page; only comments can differ.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        return None
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS ends files with Ctrl-Z
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unpack(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(10)
        file.seek(0)
        if head.startswith(b"\x1f\x8b"):
            return gzip.GzipFile(fileobj=file).read(MAX_FILE_BYTES + 1)
        if head.startswith(b"BZh") and head.endswith(b"1AY&SY"):
            return bz2.BZ2File(file).read(MAX_FILE_BYTES + 1)
        if head.startswith(b"\xfd7zXZ\0"):
            return lzma.LZMAFile(file).read(MAX_FILE_BYTES + 1)
        return file.read()


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 of mostly ASCII text has a zero in every other byte.
    head = data[:1024]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
