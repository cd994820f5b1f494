"""A share of ΔVxc, a PBE start, and the results of a GW step for a magnetic metal."""

import numpy as np
import pytest
from ase.build import bulk
from workflow_runs import boron_nitride, client_in_process, shared_run, small_run


@pytest.mark.slow
def test_first_update_is_linear_in_the_fraction(tmp_path):
    start, full = shared_run(1).dataset.gap.values
    part = small_run(boron_nitride(), tmp_path, fraction=0.8)
    assert part.gap == pytest.approx(start + 0.8 * (full - start), abs=0.03)
    assert part.gap == pytest.approx(shared_run(1).report(fraction=0.8)["gap"], abs=1e-3)


def test_one_update_forgets_most_of_the_start(tmp_path):
    lda = shared_run(1).dataset
    pbe = small_run(boron_nitride(), tmp_path, xc="pbe").dataset
    assert 0.03 < pbe.gap[0] - lda.gap[0] < 0.3
    assert abs(pbe.gap[1] - lda.gap[1]) < 0.1 * (lda.gap[1] - lda.gap[0])


def test_iron_has_quasiparticles_of_both_spins(tmp_path):
    meshes = {"kmesh": (2, 2, 2), "density_kmesh": (5, 5, 5)}
    iron = small_run(bulk("Fe", a=2.867), tmp_path, moments=[2], iterations=0, **meshes)
    with client_in_process() as client:
        states, decay = (
            iron.g0w0((3, 3, 3), client=client),
            iron.lifetimes((3, 3, 3), client=client),
        )
    near = np.abs(states.start_energy.values) < 2
    assert near[0].any() and near[1].any()
    assert np.all(
        (states.renormalisation.values[near] > 0.3) & (states.renormalisation.values[near] < 0.9)
    )
    distance, width = np.abs(decay.energy.values), decay.linewidth.values
    assert width[distance < 1].mean() < 0.2 * width[(distance > 4) & (distance < 12)].mean()
