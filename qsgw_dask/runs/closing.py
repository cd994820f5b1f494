"""What a command finds out about its last iteration: the true gap, and an error."""

from typing import Any

from qsgw_dask.analysis.band_structure import Edge
from qsgw_dask.errors import CalculationError
from qsgw_dask.methods.qsgw import Iteration
from qsgw_dask.parallel.graphs.between import between_graph
from qsgw_dask.parallel.solver import Solver


def closing_summary(solver: Solver, iteration: Iteration, search: bool) -> dict[str, Any]:
    """A failure here must not cost the run its last iteration."""
    correction = None if iteration.update is None else iteration.update.correction
    try:
        with solver.runner.stage("edges"):
            graph = between_graph(solver, iteration.density, correction, search)
            edges, *errors = solver.runner.compute(graph)
    except CalculationError as error:
        solver.runner.notice(f"Warning: {error}; the gap is that on the density mesh")
        return {"fundamental_gap": None}
    gap, places = gap_and_edges(edges) if search else (None, [])
    return {
        "fundamental_gap": gap,
        "edges": places,
        "interpolation_error": max(errors, default=None),
    }


def gap_and_edges(edges: tuple[Edge, Edge] | None) -> tuple[float, list[dict[str, Any]]]:
    places = [{"kpoint": each.kpoint.tolist(), "label": each.label} for each in edges or ()]
    return 0.0 if edges is None else edges[1].energy - edges[0].energy, places
