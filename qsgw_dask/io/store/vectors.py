"""A stored density or ΔVxc as the one real vector that the mixers take."""

from pathlib import Path

import numpy as np

from qsgw_dask.io.store.arrays import StoredArray

VECTORS = "density", "correction", "unmixed"


def read_array(group: Path, name: str) -> np.ndarray:
    """Format 2 holds each of the `VECTORS` in two parts, and format 1 as it is."""
    whole = StoredArray(group / name)
    if name not in VECTORS or whole.exists:
        return whole.read()
    if name == "density":
        spheres = StoredArray(group / "density_spheres")
        parts = np.split(spheres.read(), np.cumsum(spheres.attributes["points"])[:-1], axis=2)
        parts.append(StoredArray(group / "density_planes").read())
    else:
        parts = [StoredArray(group / f"{name}_{part}").read() for part in ("constant", "matrix")]
    return np.concatenate([each.ravel().view(float) for each in parts])
