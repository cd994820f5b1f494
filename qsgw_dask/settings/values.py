"""Conversions of single values. Each raises a ValueError that says what the value must be."""

import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

from qsgw_dask.errors import InputError, suggestion

_BYTES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30}


def checked(
    given: Mapping[str, Any], checks: Mapping[str, Callable[[Any], Any]], prefix: str = ""
) -> dict[str, Any]:
    values = {}
    for name, value in given.items():
        if name not in checks:
            hint = suggestion(str(name), list(checks))
            raise InputError(f"unknown setting '{prefix}{name}'{hint}")
        if value is not None:
            try:
                values[name] = checks[name](value)
            except (TypeError, ValueError) as error:
                raise InputError(f"{prefix}{name} must be {error}, not {value!r}") from None
    return values


def _is_number(value: Any, kind: type = numbers.Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and abs(value) < 1e18  # type: ignore[arg-type]


def items(value: Any) -> tuple[Any, ...]:
    return tuple(value) if hasattr(value, "__iter__") and not isinstance(value, str) else (value,)


def mesh(value: Any) -> tuple[int, ...]:
    sizes = items(value)
    if len(sizes) != 3 or not all(_is_number(n, numbers.Integral) and n > 0 for n in sizes):
        raise ValueError("three positive whole numbers")
    return tuple(map(int, sizes))


def band_counts(value: Any) -> tuple[int, ...]:
    counts = items(value)
    if len(counts) != 2 or not all(_is_number(n, numbers.Integral) and n > 0 for n in counts):
        raise ValueError("two positive whole numbers, of valence and of conduction bands")
    return tuple(map(int, counts))


def whole(least: float = -math.inf) -> Callable[[Any], int]:
    def check(value: Any) -> int:
        if not _is_number(value, numbers.Integral) or value < least:
            raise ValueError("a whole number" + (f" from {least} up" if least > -math.inf else ""))
        return int(value)

    return check


def choice(*choices: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in choices:
            raise ValueError("one of " + ", ".join(choices))
        return value.lower()

    return check


def switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError("true or false")
    return bool(value)


def moments(value: Any) -> tuple[Any, ...]:
    """A zero may stand among vectors."""
    given = items(value)
    if all(map(_is_number, given)):
        return tuple(map(float, given))
    vectors = [(0, 0, 0) if _is_number(each) and each == 0 else items(each) for each in given]
    if not all(len(each) == 3 and all(map(_is_number, each)) for each in vectors):
        raise ValueError("one number for each atom, or one vector of three")
    return tuple(tuple(map(float, each)) for each in vectors)


def memory(value: Any) -> int:
    match = re.fullmatch(
        r"(\d+\.?\d*(?:e\+?\d{1,2})?)\s*([kmg]i?|t|)b?", str(value).strip().lower()
    )
    if match is None or float(match[1]) * _BYTES[match[2]] < 1e6:
        raise ValueError("a size such as 4GB")
    return int(float(match[1]) * _BYTES[match[2]])


def address(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"(\w+://)?\S+:\d+", value):
        raise ValueError("an address such as tcp://127.0.0.1:8786")
    return value


def path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("the name of a file")
    return os.fspath(value)


def tls_files(value: Any) -> tuple[str, ...]:
    if len(files := items(value)) != 3:
        raise ValueError("three files: the authority's certificate, your certificate and your key")
    return tuple(map(path, files))


def table_of(content: str) -> Callable[[Any], Mapping[str, Any]]:
    def check(value: Any) -> Mapping[str, Any]:
        if not isinstance(value, Mapping):
            raise ValueError(f"a table of {content}")
        return value

    return check


def between(least: float, most: float) -> Callable[[Any], float]:
    """For whole numbers, if the limits are such."""
    kind, name = (int, "whole number") if isinstance(least, int) else (float, "number")

    def check(value: Any) -> float:
        if not _is_number(value) or not least <= value <= most or kind(value) != value:
            raise ValueError(f"a {name} from {least:g} to {most:g}")
        return kind(value)

    return check


def line(value: Any) -> str:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text or re.search(r"[\x00-\x1f\x7f]", text):
        raise ValueError("one line of text, without control characters")
    return text


def sbatch_option(value: Any) -> str:
    if not re.fullmatch(r"--[a-z][a-z-]*(=.+)?", line(value)):
        raise ValueError('long options of sbatch, such as ["--qos=debug", "--exclusive"]')
    return value


def duration(value: Any) -> int:
    match = re.fullmatch(r"(?:(\d{1,3})-)?(\d{1,4}):([0-5]\d):([0-5]\d)", str(value))
    parts = zip(match.groups("0"), (86400, 3600, 60, 1), strict=True) if match else ()
    if not (seconds := sum(int(count) * unit for count, unit in parts)):
        raise ValueError('a time such as "02:30:00", or "1-12:00:00" with days')
    return seconds
