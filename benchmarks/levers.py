"""What each way of saving arithmetic gains: the time of a GW step without it, on one core.

python benchmarks/levers.py
"""

import math
import tempfile
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

from measure import EXAMPLES, superlattice
from steps import Start, lda_start
from threadpoolctl import threadpool_limits

from qsgw_dask.methods.problem import Problem
from qsgw_dask.settings.groups import Numerics

Variant = tuple[Problem, AbstractContextManager[Any]]


def silicon_levers(start: Start) -> dict[str, Variant]:
    problem, cell = start.problem, start.problem.cell
    qpoints = [replace(each, conjugation=None) for each in problem.qpoints]
    all_modes = replace(cell.cutoffs, mode_tolerance=1e-12)
    untabulated = patch.object(Numerics, "tabulated", False)
    variants = {
        "complex64": start.having(precision="double"),
        "real arithmetic": replace(problem, conjugation=None, qpoints=qpoints),
        "screening modes": replace(problem, cell=replace(cell, cutoffs=all_modes)),
        "symmetry, real arithmetic included": start.having(symmetry=False),
    }
    plain = {name: (each, nullcontext()) for name, each in variants.items()}
    return {"the table of S(x)": (problem, untabulated), **plain}


def report(title: str, start: Start, variants: dict[str, Variant]) -> None:
    def seconds(problem: Problem) -> float:
        spent = start.gw_step(problem)[1]
        return spent["screening"] + spent["self_energy"]

    # The first step also loads and compiles.
    usual = min(seconds(start.problem) for _ in range(2))
    print(f"{title}: {usual:.1f} s", flush=True)
    for name, (problem, change) in variants.items():
        with change:
            print(f"  without {name}: {seconds(problem) / usual:.1f} times as long", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        start = lda_start(EXAMPLES / "Si.cif", Path(one), kmesh=(3, 3, 3), density_kmesh=(3, 3, 3))
        report("Si, 3×3×3", start, silicon_levers(start))
        start = lda_start(superlattice(2), Path(other), kmesh=(1, 1, 1), density_kmesh=(3, 3, 1))
        gathered = patch("qsgw_dask.products.interstitial._LEAST_GAIN", math.inf)
        report("(InAs)2(GaSb)2, 1×1×1", start, {"slices": (start.problem, gathered)})


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
