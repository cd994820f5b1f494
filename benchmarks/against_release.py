"""The time to convergence against another checkout, and how far the bands differ.

    git worktree add ../released 851efef
    python benchmarks/against_release.py ../released Si Fe GaAs GaN

n1 and n2 are the superlattices (InAs)n(GaSb)n.
"""

import argparse
import tempfile
from pathlib import Path

import ase.io
from measure import compile_kernels, superlattice, timed_run
from speed import CASES, case_arguments


def arguments(name: str, folder: Path) -> list[object]:
    if name in CASES:
        return case_arguments(name)
    ase.io.write(file := folder / f"{name}.vasp", superlattice(int(name[1:])))
    return [file, "--kmesh", 4, 4, 1, "--density-kmesh", 8, 8, 2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    parser.add_argument("crystals", nargs="+", choices=[*CASES, "n1", "n2"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder, checkouts = Path(temporary), {"old": options.checkout, "new": None}
        for label, checkout in checkouts.items():
            compile_kernels(folder / label, checkout)
        for name in options.crystals:
            given = arguments(name, folder)
            old, new = (
                timed_run(folder / label / f"{name}.zarr", *given, checkout=checkout)
                for label, checkout in checkouts.items()
            )
            before, now = (each.run.dataset.isel(iteration=-1) for each in (old, new))
            theirs, ours = (each.energy - each.fermi_energy for each in (before, now))
            drafts = sum(each["draft"] for each in new.run.report()["history"])
            print(
                f"{name}: {old.seconds / new.seconds:.2f} times as fast, in"
                f" {new.peak / old.peak:.2f} of the memory; {int(before.iteration)} iterations"
                f" against {int(now.iteration)} with {drafts} drafts; states within 10 eV differ"
                f" by {1000 * abs(ours - theirs).where(abs(theirs) < 10).max().item():.1f} meV"
                f"\n  old: {old.summary()}\n  new: {new.summary()}",
                flush=True,
            )


if __name__ == "__main__":
    main()
