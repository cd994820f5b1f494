"""The GEMM rates of the first GPU, each over a second of large real products of random numbers.

They are printed, and left in FOLDER/rates.json for the timed cells.
"""

import json
import sys
import time
from pathlib import Path

import cupy
import numpy as np

from qsgw_dask.device.backend import matmul, to_device

_KINDS = {"TF32": (np.float32, True), "single": (np.float32, False), "double": (np.float64, False)}


def rate(size: int, dtype: type, tensor: bool) -> float:
    """With both factors contiguous along the sum, which is the fastest."""
    given = np.random.default_rng(0).standard_normal((2, size, size), dtype)
    left, right = to_device(given, "gpu")
    out, count = matmul(left, right.T, tensor=tensor), 0
    cupy.cuda.Device().synchronize()
    start = time.perf_counter()
    while (seconds := time.perf_counter() - start) < 1:
        for _ in range(5):
            matmul(left, right.T, out, tensor)
        cupy.cuda.Device().synchronize()
        count += 5
    return count * 2 * size**3 / seconds


if __name__ == "__main__":
    folder, *small = sys.argv[1:]
    rates = {name: rate(256 if small else 8192, *kind) for name, kind in _KINDS.items()}
    Path(folder, "rates.json").write_text(json.dumps(rates))
    card = cupy.cuda.runtime.getDeviceProperties(0)["name"].decode()
    print(f"{card}, TFLOP/s:", ", ".join(f"{x / 1e12:.3g} {name}" for name, x in rates.items()))
