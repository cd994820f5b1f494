"""Draw the whole self-energy graph (Algorithm 2)."""

from drawing import INDIRECT, STORED, draw, each_task, edge, node, silicon, tasks_of

from qsgw_dask.parallel.graphs.selfenergy import selfenergy_graph
from qsgw_dask.parallel.planning.blocks import batches
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.tasks import task
from qsgw_dask.selfenergy.exchange import core_exchange_matrices
from qsgw_dask.selfenergy.static import Heads

NOTES = {
    "Σcore": "once a run",
    "Vxc": "of the density",
    "Σ(q)": "into arrays/sigma",
    "static_Σ": "one k: symmetrise, add the\nheads, Σ − Vxc in orbitals",
    "ΔVxc": "all k, to the\ncycle manager",
}

with silicon(Runner(None), pairs=2, contour=32) as stages:
    step = stages.step(stages.states(stages.reference, None), 0)
    core = task("Σcore", core_exchange_matrices, stages.model)
    # The graph is not run, so it needs neither W nor the true heads.
    update, partials = selfenergy_graph(step, stages.bases, Heads(0, 0), core, stages.reference)

# The partial sums come in the order q, ω-block, k-batch.
batches_q = [
    len(batches(len(transfer.reduced.irreducible_k), step.blocks.pairs))
    for transfer in step.problem.transfers[: step.problem.irreducible]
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
