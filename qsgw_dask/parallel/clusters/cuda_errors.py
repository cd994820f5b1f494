"""CUDA's errors as one line, in a client that may have neither CuPy nor CUDA's libraries."""

import pickletools
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

_OUT_OF_MEMORY = "OutOfMemoryError"
# CuPy's classes, and who raises each.
_SOURCES = {
    "CUDARuntimeError": "CUDA",
    "CUDADriverError": "the CUDA driver",
    "CUBLASError": "cuBLAS",
    "CUSOLVERError": "cuSOLVER",
    "NVRTCError": "the CUDA compiler",
    "CompileException": "the CUDA compiler",
    _OUT_OF_MEMORY: "CuPy",
}
# The status by which each says that it has no memory, as a number and as a name.
_NO_MEMORY = {
    "CUDARuntimeError": (2, "cudaErrorMemoryAllocation"),
    "CUDADriverError": (2, "CUDA_ERROR_OUT_OF_MEMORY"),
    "CUBLASError": (3, "CUBLAS_STATUS_ALLOC_FAILED"),
    "CUSOLVERError": (2, "CUSOLVER_STATUS_ALLOC_FAILED"),
}
_LONGEST_DETAIL = 200


def cuda_failure(error: BaseException) -> str | None:
    """What went wrong on a GPU and what to do about it, or None for any other error."""
    found = _identify(error)
    if found is None:
        return None
    kind, detail = found
    status, name = _NO_MEMORY.get(kind, (None, None))
    if kind == _OUT_OF_MEMORY or detail == status or str(detail).partition(":")[0] == name:
        return "the GPU is out of memory; give a smaller --memory, or end other programs on it"
    text = f"status {detail}" if isinstance(detail, int) else _telling_line(detail)
    return f"{_SOURCES[kind]} failed with {text}; qsgw doctor checks the GPU and its libraries"


def _identify(error: BaseException) -> tuple[str, int | str] | None:
    """The name of CuPy's class, and the message or else the status."""
    match error.args:
        # Dask hands over the pickle of an error that the client cannot rebuild.
        case [bytes() as pickled]:
            return _from_parts(_constants(pickled))
        # And this in place of a long error, such as the log of the compiler.
        case ["Long error message", type() as kind, str() as text]:
            return _from_parts([kind.__module__, kind.__name__, text])
    return _from_parts([type(error).__module__, type(error).__name__, str(error)])


def _from_parts(parts: Sequence[int | str]) -> tuple[str, int | str] | None:
    for place, (module, name) in enumerate(pairwise(parts[:-1])):
        if str(module).startswith("cupy") and name in _SOURCES:
            return str(name), parts[place + 2]
    return None


def _constants(pickled: bytes) -> list[int | str]:
    """The names, texts and numbers of a pickle, in order, without running it."""
    with suppress(ValueError):
        return [
            value
            for code, value, _ in pickletools.genops(pickled)
            if isinstance(value, int | str) and ("UNICODE" in code.name or "INT" in code.name)
        ]
    return []


def _telling_line(text: str) -> str:
    lines = text.strip().splitlines() or ["no message"]
    return next((each for each in lines if "error" in each), lines[0]).strip()[:_LONGEST_DETAIL]
