"""Draw the screening graph (Algorithm 1) at one q of the mesh and at the offset point."""

from drawing import (
    HELD,
    INDIRECT,
    STORED,
    draw,
    each_task,
    edge,
    first_step,
    frame,
    named,
    node,
    silicon,
    tasks_of,
)

from qsgw_dask.parallel.graphs.screening import screening_graph
from qsgw_dask.parallel.graphs.stored import StoredW

NOTES = {
    "create": "an empty array",
    "Z+Imχ0": "one k-batch: Z,\nthen Σ w Z Z*",
    "sum": "over k",
    "Imχ0": "the whole matrices",
    "W": "one ω-block: Im χ0 → χ0(ω),\nsymmetrise, Wc = (1 − χ0)⁻¹ − 1",
    "write": "its Hermitian part",
    "ε": "symmetrise, invert,\ntake the head",
    "join": "ε(0), for the\nhead of W",
}

with silicon(pairs=1, frequencies=16) as (job, blocks, store):
    step = first_step(job, blocks, store)
    w = StoredW(store.arrays.w(0, hermitian=True), job.placement, True, blocks.frequencies)
    dielectric, written, _ = screening_graph(step.step, step.frequencies, step.modes_q, w)

count = job.problem.irreducible
on_mesh, offset = tasks_of(written[-len(written) // count :]), tasks_of(dielectric[:1])
lines = [
    "rankdir=LR",
    node("states", "states", "at k and k + q,\nheld by the workers", HELD),
    *frame(
        f"one of the {count} irreducible q",
        [*each_task(on_mesh, NOTES), node("w", "arrays/hermitian_w", "Zarr", STORED)],
    ),
    *frame("the offset point near Γ", each_task(offset, NOTES)),
    *(edge("states", key) for key in named(on_mesh | offset, "Z+Imχ0")),
    *(edge(key, "w", INDIRECT) for key in named(on_mesh, "write")),
]
draw(__file__, "Screening: silicon, 2×2×2. Each blue box is a task.", lines)
