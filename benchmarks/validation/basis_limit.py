"""The gap against the size of the basis, for docs/basis-limit.md.

A case is CRYSTAL:MESH:BASES, such as MgO:222:standard,A,B. A fourth field, `qsgw` or `g0w0`,
replaces one-shot QSGW. The basis A@2.5 is A with a `window` of 2.5 Ha, A^10 is A with an
`outer_window` of 10 Ha, and A+ is A with the semicore shells in the valence.
"""

from collections.abc import Sequence
from itertools import pairwise

from ase.build import bulk
from validation.runs import Folder, print_head, print_row

BASES = {
    "standard": {},
    "A": {"high_orbitals": 2, "high_lmax": 3},
    "B": {"high_orbitals": 3, "high_lmax": 4, "apw_k": 2.6},
    "C": {"high_orbitals": 4, "high_lmax": 5, "apw_k": 3.0, "product_lmax": 6},
    "D": {"high_orbitals": 6, "high_lmax": 6, "apw_k": 3.6, "product_lmax": 7}
    | {"pair_lmax": 6, "plane_rk": 10.0, "product_k": 3.2},
}
CRYSTALS = {
    "Si": bulk("Si", a=5.431),
    "GaAs": bulk("GaAs", "zincblende", a=5.653),
    "MgO": bulk("MgO", "rocksalt", a=4.212),
    "ZnO": bulk("ZnO", "zincblende", a=4.58),
    "Ne": bulk("Ne", "fcc", a=4.43),
    "Ar": bulk("Ar", "fcc", a=5.26),
    "wurtzite": bulk("ZnO", "wurtzite", a=3.25, c=5.207, u=0.382),
}
_CASES = [f"{name}:222:{','.join(BASES)}" for name in ("Si", "MgO", "ZnO", "Ne")]


def cutoffs(basis: str) -> dict[str, float]:
    basis, _, outer = basis.partition("^")
    label, _, window = basis.partition("@")
    windows = {"window": window, "outer_window": outer}
    semicore = {"core_leak": 1e-4} if label.endswith("+") else {}
    return BASES[label.rstrip("+")] | semicore | {x: float(y) for x, y in windows.items() if y}


def gap_and_bands(
    folder: Folder, name: str, mesh: str, basis: str, method: str = "one-shot"
) -> tuple[float, int]:
    """The gap among the points of the Σ mesh, and the number of bands."""
    kmesh = tuple(map(int, mesh))
    settings = {"numerics": cutoffs(basis), "edges": False}
    if method == "g0w0":
        run = folder.run(
            f"{name}-{basis}-lda", CRYSTALS[name], density_kmesh=(6, 6, 4), iterations=0, **settings
        )
        return run.g0w0(kmesh, workers=folder.workers).gap.item(), run.dataset.sizes["band"]
    settings |= {"kmesh": kmesh, "density_kmesh": tuple(n if n > 3 else 2 * n for n in kmesh)}
    settings |= {"iterations": 1} if method == "one-shot" else {}
    run = folder.run(f"{name}-{mesh}-{basis}-{method}", CRYSTALS[name], **settings)
    last = run.dataset.isel(iteration=-1)
    empty = last.energy > last.fermi_energy + last.gap / 2
    gap = last.energy.where(empty).min() - last.energy.where(~empty).max()
    return gap.item(), run.dataset.sizes["band"]


def report(folder: Folder, cases: Sequence[str]) -> None:
    """The limit is that of gap = limit − c / bands, through a basis and the one before."""
    for case in cases or _CASES:
        name, mesh, bases, *method = case.split(":")
        found = [gap_and_bands(folder, name, mesh, each, *method) for each in bases.split(",")]
        limits = [
            f"{(b * m - a * n) / (m - n):.3f}" if m > 1.1 * n else ""
            for (a, n), (b, m) in pairwise(found)
        ]
        print_head(case, *bases.split(","))
        print_row("bands", *(bands for _, bands in found))
        print_row("gap", *(f"{gap:.3f}" for gap, _ in found))
        print_row("limit", "", *limits)
