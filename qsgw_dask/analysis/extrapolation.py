"""A gap in the limit of a fine mesh and of the tighter preset, with an estimate of its error."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qsgw_dask.settings.cutoffs import PRESETS


def extrapolate(runs: Sequence[dict[str, Any]], floor: float) -> dict[str, float]:
    """Each run has a `kmesh`, an `accuracy` and a `gap`. One of them has another preset than the
    first, on the same mesh. `floor` is the error of a single run.

    Once the head of W is integrated, the error of a mesh falls as one over its points. Neither
    step beyond the data is certain, so each counts in full as an error.
    """
    own = [each for each in runs if each["accuracy"] == runs[0]["accuracy"]]
    [other] = [each for each in runs if each not in own]
    inverse_m = 1 / np.prod([each["kmesh"] for each in own], axis=1)
    gap_m = np.array([each["gap"] for each in own])
    slope, limit = np.polyfit(inverse_m, gap_m, 1).tolist()
    scatter = np.abs(gap_m - limit - slope * inverse_m).max()
    mesh_error = float(max(abs(limit - gap_m[inverse_m.argmin()]), scatter))
    step, rank = other["gap"] - runs[0]["gap"], list(PRESETS).index
    shift = step if rank(other["accuracy"]) > rank(runs[0]["accuracy"]) else 0.0
    return {
        "gap": limit + shift,
        "error": math.hypot(mesh_error, step, floor),
        "mesh_limit": limit,
        "mesh_slope": slope,
        "mesh_error": mesh_error,
        "preset_shift": shift,
        "preset_error": abs(step),
    }
