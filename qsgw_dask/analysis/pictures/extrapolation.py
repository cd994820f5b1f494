"""The gap against the mesh, and its limit."""

import math
from typing import Any

from matplotlib.figure import Figure

from qsgw_dask.analysis.pictures.figure import COLOURS, GREY, INK, formula, legend
from qsgw_dask.settings import mesh_text


def draw_extrapolation(figure: Figure, result: dict[str, Any]) -> None:
    axes, runs = figure.subplots(), result["runs"]
    inverse = {1 / math.prod(each["kmesh"]): mesh_text(each["kmesh"]) for each in runs}
    ends = [0, max(inverse)]
    axes.plot(ends, [result["mesh_limit"] + result["mesh_slope"] * x for x in ends], "--", c=GREY)
    presets = dict.fromkeys(each["accuracy"] for each in runs)
    for preset, colour, marker in zip(presets, COLOURS, "os", strict=False):
        own = [each for each in runs if each["accuracy"] == preset]
        points = [1 / math.prod(each["kmesh"]) for each in own]
        axes.plot(points, [each["gap"] for each in own], marker, c=colour, ms=4, label=preset)
    axes.errorbar(0, result["gap"], result["error"], fmt="D", c=INK, ms=4, capsize=3, label="limit")
    axes.set_xticks([0, *inverse], ["∞", *inverse.values()], rotation=45)
    axes.set(xlabel="Σ mesh, placed at one over its points", ylabel="gap (eV)")
    axes.set_title(f"{formula(result['formula'])}, {result['gap']:.3f} ± {result['error']:.3f} eV")
    legend(figure, axes.get_legend_handles_labels()[0])
