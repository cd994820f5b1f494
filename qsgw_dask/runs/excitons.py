"""`Run.optics` with excitons: its two GW steps, and the Bethe-Salpeter equation on them."""

import numpy as np
from xarray import Dataset

from qsgw_dask.analysis.datasets.excitons import exciton_dataset, exciton_meshes, photon_energies
from qsgw_dask.analysis.datasets.response import optics_dataset
from qsgw_dask.crystal.mesh import Shape
from qsgw_dask.errors import InputError
from qsgw_dask.methods.electron_hole import NO_GAP, band_windows
from qsgw_dask.methods.spectroscopy import optical_frequencies
from qsgw_dask.parallel.excitons import bethe_salpeter
from qsgw_dask.parallel.planning.job import Job, Ladders
from qsgw_dask.parallel.planning.ladders import check_ladders
from qsgw_dask.parallel.progress.display import notify
from qsgw_dask.runs.revisit import Revisit
from qsgw_dask.units import HARTREE
from qsgw_dask.version import __version__


def exciton_optics(
    revisit: Revisit,
    w_kmesh: Shape | None = None,
    ladder_bands: tuple[int, int] | None = None,
    broadening: float = 0.1,
    screening: str | None = None,
) -> Dataset:
    stored, device = revisit.stored, revisit.resources.device
    if not (summary := revisit.store.history[revisit.iteration])["gap"]:
        raise InputError(NO_GAP)
    screening = screening or ("ladders" if stored.method.ladders and revisit.iteration else "rpa")
    if screening == "ladders" and stored.cell.crystal.slab is not None:
        raise InputError("the W of a slab cannot have ladders yet; leave out screening")
    shapes = exciton_meshes(stored, revisit.kmesh, w_kmesh)
    sparse, dense = map(stored.on_mesh, shapes)
    jobs = (
        Job(sparse, device, ladders=Ladders(ladder_bands, dense.mesh.shape)),
        Job(dense.near_gamma(), device, optical_frequencies),
    )
    # The summary, with its timings, tells an iteration from one that has overwritten it.
    name = repr((__version__, summary, shapes, ladder_bands))
    with revisit.steps(*jobs, resuming=name) as (coarse, fine):
        # On the fine mesh they are as large as the states, and no later task needs them.
        del fine.solver.bases
        windows_s = band_windows(dense, ladder_bands, fine.levels)
        check_ladders(jobs[0], windows_s, coarse.step.blocks.ladders)
        rpa = optics_dataset(fine)
        energy_e = photon_energies(rpa, broadening)
        points_w = np.append(0, energy_e + 1j * broadening) / HARTREE
        found = bethe_salpeter(coarse, fine, windows_s, points_w, screening == "ladders")
        dataset = exciton_dataset(fine, rpa, windows_s, energy_e, *found)
    if not dataset.resolved[0]:
        notify(
            "Warning: the lowest exciton is too wide for this kmesh, so its binding energy and the"
            " very edge of the absorption are set by the mesh"
        )
    # The RPA is summed on the Γ-centred mesh, and the excitons on a shifted one.
    if np.any(np.diag(dataset.epsilon_infinity) < np.diag(dataset.epsilon_infinity_rpa)):
        notify(
            "Warning: the attraction can only raise ε∞, yet the RPA's is larger; this kmesh is too"
            " coarse for either, so take a finer one"
        )
    own = {"w_kmesh": list(shapes[0]), "broadening": broadening, "screening": screening}
    return dataset.assign_attrs(revisit.attributes(dense) | own)
