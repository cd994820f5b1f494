"""What the axes of the stored arrays mean, and the choices behind them that a run makes once."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qsgw_dask.atoms.harmonics import degrees
from qsgw_dask.atoms.layout import Channels
from qsgw_dask.crystal.mesh import Mesh
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.crystal.symmetry import Operation, make_operation, space_group
from qsgw_dask.dft.augmentation import correction_layout
from qsgw_dask.dft.cell import Cell
from qsgw_dask.io.store.arrays import Labelled, StoredArray
from qsgw_dask.products.coulomb import product_waves
from qsgw_dask.products.spheres import ProductBasis
from qsgw_dask.response.offset_gamma import OffsetPoints

_MATRIX = "axis", "other_axis"


def axis_arrays(cell: Cell, mesh: Mesh, offsets: OffsetPoints) -> dict[str, Labelled]:
    """Of the reference and the iterations."""
    radii_ar, l_y = [each.mesh.r for each in cell.species_a], degrees(cell.cutoffs.lmax)
    group = space_group(cell.crystal)
    rotation_oxx = np.rint(np.linalg.inv([each.rotation_k for each in group]))
    reverses_o = np.array([each.reverses_time for each in group])
    magnetic = {"time_reversal": _whole(reverses_o, "operation")} if cell.spin.parts == 4 else {}
    return magnetic | {
        "kpoint": Labelled(mesh.kpoints_kx, ("k", "axis")),
        "miller": _whole(cell.grid.miller_gx, "plane_wave", "axis"),
        "radius": Labelled(np.concatenate(radii_ar), ("radial_point",), {"units": "bohr"}),
        "radial_atom": _whole(_owners(radii_ar), "radial_point"),
        "harmonic_l": _whole(l_y, "harmonic"),
        "harmonic_m": _whole(np.arange(len(l_y)) - l_y * (l_y + 1), "harmonic"),
        **_channel_arrays("orbital", correction_layout(cell).atoms),
        "rotation": _whole(rotation_oxx, "operation", *_MATRIX),
        "translation": Labelled(np.array([g.translation for g in group]), ("operation", "axis")),
        "offset_qpoint": Labelled(offsets.qpoints_ox, ("offset", "axis")),
        "offset_tensor": Labelled(offsets.tensor_oxx, ("offset", *_MATRIX)),
    }


def read_choices(
    folder: Path, crystal: Crystal
) -> tuple[np.ndarray, list[Operation], OffsetPoints]:
    """The plane waves of a field, the space group and the offset points of a stored run."""

    def read(name: str) -> np.ndarray:
        values = StoredArray(folder / name).read()
        return values.astype(int) if values.dtype.kind == "i" else values

    columns = [read("rotation"), read("translation")]
    if crystal.moments_a.ndim == 2:
        columns.append(read("time_reversal").astype(bool).tolist())
    group = [make_operation(crystal, *row) for row in zip(*columns, strict=True)]
    return read("miller"), group, OffsetPoints(read("offset_qpoint"), read("offset_tensor"))


def product_arrays(basis: ProductBasis, qpoints_qx: np.ndarray) -> dict[str, Labelled]:
    """Of the mixed product basis: the functions in the spheres, and the plane waves of each q."""
    waves_qgx = [product_waves(basis, qpoint) for qpoint in qpoints_qx]
    radial_apr = [each.radial_pr for each in basis.spheres_a]
    radial = np.zeros((len(radial_apr), *np.max([each.shape for each in radial_apr], axis=0)))
    for padded_pr, radial_pr in zip(radial, radial_apr, strict=True):
        padded_pr[: len(radial_pr), : radial_pr.shape[1]] = radial_pr
    return {
        "qpoint": Labelled(qpoints_qx, ("q", "axis")),
        **_channel_arrays("sphere", [each.channels for each in basis.spheres_a]),
        "radial_functions": Labelled(radial, ("atom", "radial", "point")),
        "miller": _whole(np.concatenate(waves_qgx), "wave", "axis"),
        "wave_q": _whole(_owners(waves_qgx), "wave"),
    }


def _channel_arrays(axis: str, channels_a: Sequence[Channels]) -> dict[str, Labelled]:
    l_u = np.concatenate([each.degree_f[each.radial_u] for each in channels_a])
    labels = {
        "atom": _owners([each.radial_u for each in channels_a]),
        "radial": np.concatenate([each.radial_u for each in channels_a]),
        "l": l_u,
        "m": np.concatenate([each.harmonic_u for each in channels_a]) - l_u * (l_u + 1),
    }
    return {f"{axis}_{name}": _whole(values, axis) for name, values in labels.items()}


def _owners(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The part that each entry of their concatenation comes from."""
    return np.repeat(np.arange(len(parts)), [len(each) for each in parts])


def _whole(values: np.ndarray, *axes: str) -> Labelled:
    return Labelled(values.astype(np.int32), axes)
