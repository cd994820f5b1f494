"""spglib's two ways to fail, as one error."""

import warnings
from collections.abc import Callable
from typing import Any

import spglib

from qsgw_dask.errors import InputError


def call_spglib(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Depending on its version, spglib fails with None and a warning, or with an exception."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            result = function(*arguments, **options)
        except getattr(spglib, "SpglibError", ()):
            result = None
    if result is None:
        raise InputError("no consistent space group was found; check the cell and the positions")
    return result
