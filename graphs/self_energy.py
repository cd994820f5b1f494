"""Draw the whole self-energy graph (Algorithm 2)."""

from drawing import INDIRECT, STORED, draw, each_task, edge, first_step, node, silicon, tasks_of

from qsgw_dask.batching import batches
from qsgw_dask.parallel.graphs.selfenergy import selfenergy_graph

NOTES = {
    "Vxc": "of the density",
    "Σ(q)": "into arrays/sigma",
    "static_Σ": "one k: symmetrise, add the\nheads, Σ − Vxc in orbitals",
    "ΔVxc": "all k, to the\ncycle manager",
}

with silicon(pairs=2, contour=32) as (job, blocks, store):
    step = first_step(job, blocks, store)
    held = step.solver.model, step.solver.bases, step.core_exchange
    update, partials = selfenergy_graph(step.step, step.screened_interaction(), *held)

# The partial sums come in the order q, ω-block, k-batch.
batches_q = [
    len(batches(len(qpoint.reduced.irreducible_k), blocks.pairs))
    for qpoint in step.problem.qpoints[: step.problem.irreducible]
]
places = [
    (q, block, batch)
    for q, count in enumerate(batches_q)
    for block in range(len(partials) // sum(batches_q))
    for batch in range(count)
]
notes, lines = dict(NOTES), ["rankdir=LR"]
lines += [
    node(f"w{q}", "arrays/hermitian_w", f"Zarr, q {q}", STORED) for q in range(len(batches_q))
]
for part, (q, block, batch) in zip(partials, places, strict=True):
    notes[part.key] = f"q {q}, ω-block {block}, k-batch {batch}"
    lines.append(edge(f"w{q}", part.key, INDIRECT))
title = (
    "Self-energy: silicon, 2×2×2. Each blue box is a task.\\n"
    "Σx+Σc holds its ω-block of Wc and streams blocks of Z; ω-block 0 also sums Σx."
)
draw(__file__, title, lines + each_task(tasks_of([update]), notes))
