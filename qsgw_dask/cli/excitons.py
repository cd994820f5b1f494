"""What `qsgw optics --excitons` prints."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from qsgw_dask.cli.tables import aligned, sheet_lines, static_text
from qsgw_dask.settings import mesh_text

if TYPE_CHECKING:
    from xarray import Dataset


def excitons_text(optics: "Dataset") -> str:
    bands = " and ".join("{} + {}".format(*each) for each in optics.ladder_bands.values)
    w = "Ŵ" if optics.screening == "ladders" else "W"
    head = "energy (eV)", "binding (eV)", "states", "oscillator strength", "resolved"
    levels: list[Sequence[Any]] = [head]
    for energy, level in optics.drop_dims("energy").groupby("exciton_energy"):
        strength, resolved = level.oscillator_strength.sum().item(), level.resolved.all()
        binding = level.binding_energy[0].item()
        levels.append(
            (energy, binding, level.sizes["exciton"], strength, "yes" if resolved else "no")
        )
    return "\n".join(
        [
            f"{optics.formula}, {optics.method} with excitons: {bands} bands on"
            f" {mesh_text(optics.kmesh)}, {w} from {mesh_text(optics.w_kmesh)}",
            static_text(optics, {"with excitons": "", "RPA": "_rpa"}),
            *sheet_lines(optics),
            f"The lowest excitons, from the direct gap of {optics.direct_gap.item():.3f} eV",
            aligned(levels),
        ]
    )
