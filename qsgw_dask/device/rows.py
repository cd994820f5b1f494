"""Gathering and scattering weighted rows on a GPU, each in one pass over its memory."""

import sys
from typing import Any

import numpy as np

_THREADS, _EACH = 256, 4
_BODY = """
extern "C" __global__ void {name}(
    {real}* __restrict__ target, const {real}* __restrict__ source,
    const int* __restrict__ row_x, const {real}* __restrict__ weight_x, long long width)
{{
    const long long x = blockIdx.x, row = row_x[x];
    const {real} weight = weight_x ? weight_x[x] : 1;
    const long long first = (long long) blockIdx.y * {threads} * {each} + threadIdx.x;
    {real} value[{each}];
    #pragma unroll
    for (int step = 0; step < {each}; step++) {{
        const long long column = first + step * {threads};
        if (column < width) value[step] = {value};
    }}
    #pragma unroll
    for (int step = 0; step < {each}; step++) {{
        const long long column = first + step * {threads};
        if (column < width) target[{written} * width + column] = value[step];
    }}
}}
"""
_KINDS = {
    "gather": {"value": "weight * source[row * width + column]", "written": "x"},
    "scatter": {
        "value": "target[row * width + column] + weight * source[x * width + column]",
        "written": "row",
    },
}
_REALS = {"f": "float", "d": "double"}
_COMPILED: dict[tuple[Any, str, str], Any] = {}


def gather(target_xm: Any, source_pm: Any, row_x: Any, weight_x: Any = None) -> None:
    """target[x] = weight[x] × source[row[x]]"""
    _launch("gather", target_xm, source_pm, row_x, weight_x)


def scatter(target_pm: Any, source_xm: Any, row_x: Any, weight_x: Any) -> None:
    """target[row[x]] += weight[x] × source[x], where no row occurs twice."""
    _launch("scatter", target_pm, source_xm, row_x, weight_x)


def source_code(name: str, real: str) -> str:
    return _BODY.format(name=name, real=real, threads=_THREADS, each=_EACH, **_KINDS[name])


def _launch(name: str, target: Any, source: Any, row_x: Any, weight_x: Any) -> None:
    kind, arrays = target.dtype.char.lower(), [target, source, row_x]
    sound = source.dtype == target.dtype and source.shape[1:] == target.shape[1:]
    sound &= row_x.dtype == np.int32 and len(row_x) == len(target if name == "gather" else source)
    if weight_x is not None:
        sound &= weight_x.dtype.char == kind and len(weight_x) == len(row_x)
        arrays.append(weight_x)
    if not sound or not all(each.flags.c_contiguous for each in arrays):
        raise TypeError(f"cannot {name} rows of arrays with these types, shapes or strides")
    if not len(row_x) or not target.size:
        return
    cupy = sys.modules["cupy"]
    if (key := (cupy, name, kind)) not in _COMPILED:
        _COMPILED[key] = cupy.RawKernel(source_code(name, _REALS[kind]), name)
    width = target.nbytes // len(target) // np.dtype(kind).itemsize
    weights = np.uint64(0) if weight_x is None else weight_x
    grid = len(row_x), -(-width // (_THREADS * _EACH))
    _COMPILED[key](grid, (_THREADS,), (target, source, row_x, weights, np.int64(width)))
