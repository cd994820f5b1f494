"""The results of a run in the limit of the mesh and the basis, with their errors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qsgw_dask.methods.limit import Series

_NAMES = "gap", "moment", "width"
_RESULTS = ("gap", "error"), ("moment", "moment_error"), ("band_width", "band_width_error")
# Of the step beyond the largest basis, the share that counts as error; and in eV what its plane
# waves may still lack. The run's own basis lies off the line of the larger ones.
_BASIS_SHARE, _PLANE_WAVES_X = 0.25, np.array([0.015, 0, 0.015])
# Few bands and products give the shifts by the mesh and by the last cycle to about this share.
_ROUGH_SHARE = 0.25
# In a metal the shifts are those of single steps, and self-consistency enlarges their errors.
_RESPONSE = 1.3
# Of the shift without the window, the share that counts as error.
_WINDOW_SHARE = 1 / 3
_LEAST_MOMENT = 5e-4


def limit_result(report: Mapping[str, Any], gaps: Sequence[float], floor: float) -> dict[str, Any]:
    """From the report of a run that ends in the limit, and its gaps before and after that step.
    `floor` is the error of a converged cycle, in eV.

    The shifts are those on the density mesh. Only a metal has a last cycle.
    """
    record = report["limit"]
    sizes = [math.prod(x["kmesh"]) for x in record["meshes"]], [x["bands"] for x in record["bases"]]
    mesh_sx, basis_sx = (_shifts(record[name]) for name in ("meshes", "bases"))
    meshes, bases = map(Series, sizes)
    mesh_x, basis_x = meshes.limit(list(mesh_sx)), bases.limit(list(basis_sx))
    beyond_x = np.maximum(meshes.beyond(list(mesh_sx)), meshes.bend(list(mesh_sx)))
    response = 1.0 if gaps[0] else _RESPONSE
    mesh_error_x = response * np.hypot(beyond_x, _ROUGH_SHARE * mesh_x)
    basis_error_x = response * np.hypot(_BASIS_SHARE * bases.beyond(list(basis_sx)), _PLANE_WAVES_X)
    cycle_x = _shifts([record["meshes"][0], record])[1] - mesh_x - basis_x
    errors_px = mesh_error_x, basis_error_x, _ROUGH_SHARE * cycle_x
    gap_error, moment_error, width_error = np.linalg.norm(errors_px, axis=0).tolist()
    between = report["interpolation_error"] or 0.0
    steps_ex = (
        np.reshape([x["kpoint"] for x in report["edges"]], (-1, 3)) * record["meshes"][0]["kmesh"]
    )
    off_mesh = np.abs(steps_ex - np.rint(steps_ex)).max(initial=0) > 1e-3

    result: dict[str, Any] = {
        "gap": gaps[1],
        "error": math.hypot(gap_error, floor, between * off_mesh) if any(gaps) else 0.0,
    }
    if any(abs(each["moment"]) > _LEAST_MOMENT for each in report["history"][-2:]):
        result |= {"moment": report["moment"], "moment_error": moment_error}
    if not gaps[1]:
        error = math.hypot(width_error, floor, between)
        result |= {"band_width": record["width"], "band_width_error": error}
    if "without_window" in record:
        result |= _without_window(
            result, _shifts([record["meshes"][0], record["without_window"]])[1]
        )
    rows = [
        [
            {label: each[label], **dict(zip(_NAMES, shift_x.tolist(), strict=True))}
            for each, shift_x in zip(record[name], shift_sx, strict=True)
        ]
        for name, label, shift_sx in (("meshes", "kmesh", mesh_sx), ("bases", "bands", basis_sx))
    ]
    return result | {
        "window": record["window"],
        "mesh_limit": gaps[0] + float(mesh_x[0]),
        "mesh_slope": float((mesh_sx[-1, 0] - mesh_x[0]) * sizes[0][-1]),
        "mesh_error": float(mesh_error_x[0]),
        "preset_shift": float(basis_x[0]),
        "preset_error": float(basis_error_x[0]),
        "mesh_shifts": rows[0],
        "basis_shifts": rows[1],
        "mesh_shift": dict(zip(_NAMES, mesh_x.tolist(), strict=True)),
        "basis_shift": dict(zip(_NAMES, basis_x.tolist(), strict=True)),
        "cycle_shift": dict(zip(_NAMES, cycle_x.tolist(), strict=True)),
    }


def _without_window(limit: Mapping[str, float], shift_x: np.ndarray) -> dict[str, Any]:
    shift, found = dict(zip(_NAMES, shift_x.tolist(), strict=True)), {}
    for name, (value, error) in zip(_NAMES, _RESULTS, strict=True):
        if value in limit:
            found[value] = limit[value] + shift[name]
            found[error] = math.hypot(limit[error], _WINDOW_SHARE * shift[name])
    return {"window_shift": shift, "without_window": found | {"gap": max(0.0, found["gap"])}}


def _shifts(steps: Sequence[Mapping[str, Any]]) -> np.ndarray:
    value_sx = np.array([[each[name] for name in _NAMES] for each in steps])
    return value_sx - value_sx[0]
