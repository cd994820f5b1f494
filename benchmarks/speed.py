"""The LDA start plus two iterations, against ecalj and against `--exact`, all in one run.

    python benchmarks/speed.py Si GaAs Fe MgO GaN --exact --converge --superlattice --ecalj FOLDER

Our time is that of the whole command, with imports and the start of the workers. ecalj runs only
for Si, GaAs and Fe.
"""

import argparse
import tempfile
from pathlib import Path

import ase.io
from ecalj import EcaljResult, run_ecalj
from measure import EXAMPLES, TimedRun, compile_kernels, gemm_rates, print_stages, timed_run

# The structure, the meshes of Σ and of the density, and further options.
CASES = {
    "Si": ("Si.cif", (4, 4, 4), (8, 8, 8), []),
    "GaAs": ("GaAs.vasp", (4, 4, 4), (8, 8, 8), []),
    "Fe": ("Fe.vasp", (4, 4, 4), (12, 12, 12), ["--moments", 2]),
    "MgO": ("MgO.vasp", (4, 4, 4), (8, 8, 8), []),
    "GaN": ("GaN.vasp", (3, 3, 2), (6, 6, 4), []),
}
WITH_PEER = "Si", "GaAs", "Fe"
Rates = dict[str, float]


def shown_run(label: str, folder: Path, rates: Rates, *arguments: object) -> TimedRun:
    run = timed_run(folder / f"{label}.zarr", *arguments)
    print(f"\n{label}: {run.summary()}\n  {run.planned()}")
    print_stages(run, rates)
    return run


def case_arguments(name: str) -> list[object]:
    file, kmesh, density_kmesh, spin = CASES[name]
    return [EXAMPLES / file, "--kmesh", *kmesh, "--density-kmesh", *density_kmesh, *spin]


def compare(
    name: str, folder: Path, options: argparse.Namespace, rates: Rates
) -> EcaljResult | None:
    file, kmesh, density_kmesh, spin = CASES[name]
    common = [*case_arguments(name), "--workers", options.cores, "--memory", "4GB"]
    runs = {"default": shown_run(name, folder, rates, *common, "--iterations", 2)}
    if options.exact:
        runs["exact"] = shown_run(
            f"{name}, exact", folder, rates, *common, "--iterations", 2, "--exact"
        )
        print(f"  the default differs by {runs['default'].difference(runs['exact'])}")
    if options.converge and name in WITH_PEER:
        shown_run(f"{name}, to convergence", folder, rates, *common)
    if not options.ecalj or name not in WITH_PEER:
        return None
    poscar = folder / f"{name}.vasp"
    ase.io.write(poscar, ase.io.read(EXAMPLES / file), direct=True)
    peer = run_ecalj(
        options.ecalj,
        poscar,
        folder / name,
        kmesh=kmesh,
        density_kmesh=density_kmesh,
        iterations=2,
        ranks=options.cores,
        magnetic=bool(spin),
    )
    print(
        f"\n{name}, ecalj: {peer.seconds:.1f} s, the last iteration {peer.iteration_seconds:.1f} s,"
        f" gaps {[round(gap, 3) for gap in peer.gaps]}"
    )
    for label, run in runs.items():
        print(f"  {label} is {peer.seconds / run.seconds:.1f} times as fast", flush=True)
    return peer


def superlattice(folder: Path, cores: int, silicon: EcaljResult | None) -> None:
    """One iteration of eight atoms: on all cores, on one, and on all in 2 GB each."""
    common = EXAMPLES / "InAs2GaSb2.vasp", "--kmesh", 4, 4, 1, "--iterations", 1

    def shown(workers: int, memory: str) -> tuple[TimedRun, float]:
        label, limits = f"8 atoms, {workers} × {memory}", ("--workers", workers, "--memory", memory)
        run = shown_run(label, folder, gemm_rates(workers), *common, *limits)
        seconds = run.run.dataset.seconds[1].sum().item()
        print(f"  the iteration, with the bases of v and W: {seconds:.1f} s")
        if silicon:
            print(
                f"  that is {seconds / silicon.iteration_seconds:.1f} of ecalj's iterations of Si"
            )
        return run, seconds

    (together, shared), (alone, single) = shown(cores, "8GB"), shown(1, "16GB")
    print(
        f"  {cores} workers are {alone.seconds / together.seconds:.2f} times as fast as one,"
        f" and {single / shared:.2f} times in the iteration"
    )
    capped, _ = shown(cores, "2GB")
    print(f"  in 2 GB the energies differ by {capped.difference(together)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("crystals", nargs="+", choices=list(CASES))
    parser.add_argument("--ecalj", type=Path, metavar="FOLDER", help="holds ecalj's programs")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--exact", action="store_true", help="also run --exact")
    parser.add_argument("--converge", action="store_true", help="also time a run to convergence")
    parser.add_argument("--superlattice", action="store_true", help="also time eight atoms")
    options = parser.parse_args()
    rates = gemm_rates(options.cores)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        compile_kernels(folder)
        first, *others = options.crystals
        peer = compare(first, folder, options, rates)
        # Straight after its yardstick, since the load of a shared machine drifts.
        if options.superlattice:
            superlattice(folder, options.cores, peer if first == "Si" else None)
        for each in others:
            compare(each, folder, options, rates)


if __name__ == "__main__":
    main()
