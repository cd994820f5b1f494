"""Input files as text, however they were saved."""

import io
import re
from pathlib import Path

from charset_normalizer import from_bytes
from xopen import xopen

from qsgw_dask.errors import InputError

MAX_FILE_BYTES = 32 * 2**20
# Numbers, symbols and keywords are ASCII in every code page, so the Western ones stand for all.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp437", "latin_1"]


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
        if path.exists() and not path.is_file():
            kind = "a folder, not a file" if path.is_dir() else "not a regular file"
            raise InputError(f"{path}: this is {kind}")
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror or error})") from None
    try:
        unpacked = xopen(io.BytesIO(data), "rb", threads=0).read(MAX_FILE_BYTES + 1)
    except Exception:  # each decompressor has errors of its own
        raise InputError(f"{path}: the compressed file is truncated or damaged") from None
    if len(unpacked) > MAX_FILE_BYTES:
        raise InputError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES >> 20} MB")
    return unpacked


def decode(data: bytes) -> str | None:
    """The text in these bytes, or None if they are not text."""
    # The threshold is out of reach: a table of numbers is not to be rejected as unlike prose.
    match = from_bytes(data, cp_isolation=_ENCODINGS, threshold=100).best()
    if match is None or "\0" in str(match):
        return None
    text = re.sub("\ufeff|^ï»¿", "", str(match)).rstrip("\x1a")  # DOS ends files with Ctrl-Z
    return re.sub(r"\r{1,2}\n|\r", "\n", text)
