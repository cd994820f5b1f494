"""A few of the published results in docs/validation.md, through the script that makes them all."""

import numpy as np
import pytest
from agreement import agreement
from validation import gaps, heusler, heusler_basis
from validation.runs import Folder

import qsgw_dask

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["Si", "C", "AlAs"])
def test_gaps_are_the_published_ones(name, tmp_path):
    for method, gap in gaps.gaps_of(name, Folder(tmp_path, 2)).items():
        published = gaps.PUBLISHED[name]["gaps"][method]
        assert gap == pytest.approx(published, abs=0.12, rel=0.025), method


def test_moment_of_the_martensite_in_pbe(tmp_path):
    run = qsgw_dask.run(heusler.martensite("NM"), tmp_path / "NM.zarr", xc="pbe", iterations=0)
    assert run.report()["moment"] == pytest.approx(heusler.PAPER_MOMENTS["PBE"], abs=0.1)


def test_one_iteration_of_the_martensite_is_that_of_ecalj_in_a_larger_basis(tmp_path):
    """The limits are those for iron's self-energy, and for its moment in the LDA."""
    run, expected = heusler_basis.one_shot(Folder(tmp_path, 2)), heusler_basis.ECALJ["larger"]
    found = agreement(run, expected)
    assert len(found.energy) > 100
    assert np.abs(found.correction).max() < 0.15
    assert run.dataset.moment.values == pytest.approx(expected["moments"], abs=0.05)
