"""Run an installed ecalj as a black box, for its QSGW wall time and gaps.

Written for ecalj commit 3766c03e. The settings are ecalj's defaults but for two changes that a
gfortran build needs: `--modifiedGS`, without which every self-energy is NaN, and Anderson mixing
of the density, because the default Broyden mixer diverges.
"""

import os
import re
import shutil
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

_PROGRAMS = (
    *("vasp2ctrl", "ctrlgenM1.py", "mkGWinput", "gwsc", "lmchk", "lmfa", "lmf", "gwinit"),
    *("qg4gw", "heftet", "hbasfp0", "hvccfp0", "hrcxq", "hsfp0_sc", "hqpe_sc"),
)
_NAME = "crystal"  # ecalj names its files <kind>.<name>


@dataclass(frozen=True)
class EcaljResult:
    """What one ecalj run took and gave."""

    seconds: float
    """Wall time of the LDA start and all iterations, without writing the input files."""
    iteration_seconds: float
    """Wall time of the last iteration."""
    gaps: tuple[float, ...]
    """Gaps on the density mesh in eV: LDA first, then after each update; 0 where bands overlap."""


def run_ecalj(
    installation: Path,
    structure: Path,
    folder: Path,
    *,
    kmesh: tuple[int, int, int],
    density_kmesh: tuple[int, int, int],
    iterations: int,
    ranks: int = 2,
    magnetic: bool = False,
) -> EcaljResult:
    """Run LDA and `iterations` QSGW updates on `ranks` single-threaded MPI ranks.

    With `magnetic`, the crystal's one element starts with 2 μB in its d shell.
    `installation` holds ecalj's executables and `structure` is a POSCAR file. `folder` keeps the
    input, output and logs. It must be new or empty, or ecalj would resume the run it finds there.
    As root, Open MPI also needs OMPI_ALLOW_RUN_AS_ROOT=1 and OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1.
    """
    if len(kmesh) != 3 or len(density_kmesh) != 3:
        raise ValueError(f"a mesh needs three divisions, got {kmesh} and {density_kmesh}")
    if min(*kmesh, *density_kmesh, iterations, ranks) < 1:
        raise ValueError("mesh divisions, iterations and ranks must all be at least 1")
    if folder.exists() and any(folder.iterdir()):
        raise FileExistsError(f"{folder} is not empty; ecalj must start afresh to be timed")
    environment = _environment(installation.resolve())
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(structure, folder / "POSCAR")

    def run(*command: str, makes: str) -> str:
        """Run one step and return its log. Some steps exit with 0 on failure, hence `makes`."""
        log = folder / f"{command[0]}.log"
        with log.open("w") as stream:
            status = subprocess.call(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=stream,
            )
        text = log.read_text(errors="replace")
        if status != 0 or not (folder / makes).exists():
            problem = f"exited with status {status}" if status else f"wrote no {makes}"
            raise RuntimeError(f"`{' '.join(command)}` {problem}; {log} ends:\n{text[-1000:]}")
        return text

    run("vasp2ctrl", "POSCAR", makes="ctrls.POSCAR.vasp2ctrl")
    (folder / "ctrls.POSCAR.vasp2ctrl").rename(folder / f"ctrls.{_NAME}")

    divisions = (f"--nk{axis}={n}" for axis, n in enumerate(density_kmesh, start=1))
    run(
        "ctrlgenM1.py",
        _NAME,
        *divisions,
        f"--nspin={1 + magnetic}",
        makes=f"ctrlgenM1.ctrl.{_NAME}",
    )
    mixing = {
        r"^%const b=\S+": "%const b=0.4",
        r"^ITER MIX=\S+ b=\{b\} CONV=\S+ CONVC=\S+": "ITER MIX=A3 b={b} CONV=1e-4 CONVC=1e-4",
    }
    moment = {r"#MMOM=0 0 1 0": "MMOM=0 0 2 0"} if magnetic else {}
    _fill_template(folder / f"ctrlgenM1.ctrl.{_NAME}", folder / f"ctrl.{_NAME}", mixing | moment)

    run("mkGWinput", _NAME, makes="GWinput.tmp")
    mesh = {r"^n1n2n3 .*": "n1n2n3 " + " ".join(map(str, kmesh))}
    _fill_template(folder / "GWinput.tmp", folder / "GWinput", mesh)

    outputs = ["llmf_lda", *(f"llmf.{n}run" for n in range(1, iterations + 1))]
    start = time.perf_counter()
    log = run("gwsc", str(iterations), _NAME, "-np", str(ranks), "--modifiedGS", makes=outputs[-1])
    seconds = time.perf_counter() - start
    # gwsc repeats a failed step with fewer ranks or weaker mixing, which would inflate the time.
    if "Error for" in log:
        raise RuntimeError(f"gwsc had to repeat a failed step; see {folder / 'gwsc.log'}")
    before, last = ((folder / name).stat().st_mtime for name in outputs[-2:])
    return EcaljResult(seconds, last - before, tuple(_final_gap(folder / name) for name in outputs))


def _environment(installation: Path) -> dict[str, str]:
    """Put ecalj's programs first on the search path, and give each rank one thread."""
    missing = [name for name in _PROGRAMS if not shutil.which(name, path=installation)]
    if missing:
        raise FileNotFoundError(f"{installation} lacks the ecalj programs {', '.join(missing)}")
    path = os.pathsep.join([str(installation), *os.get_exec_path()])
    if not shutil.which("mpirun", path=path):
        raise FileNotFoundError("ecalj needs mpirun, which is not on the PATH")
    threads = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    return {**os.environ, "PATH": path, **dict.fromkeys(threads, "1")}


def _fill_template(template: Path, target: Path, replacements: dict[str, str]) -> None:
    """Copy a generated input file, replacing the single match of each pattern."""
    text = template.read_text()
    for pattern, replacement in replacements.items():
        text, count = re.subn(pattern, replacement, text, flags=re.MULTILINE)
        if count != 1:
            raise RuntimeError(f"{template} has {count} matches of {pattern!r}; unsupported ecalj")
    target.write_text(text)


def _final_gap(output: Path) -> float:
    """The gap in eV after the last pass of a density cycle."""
    text = output.read_text(errors="replace")
    if "NaN" in text:
        raise RuntimeError(f"{output} contains NaN")
    passes = re.split(r"\bit +\d+ +of +\d+ +ehf=", text)[:-1]
    if not passes:
        raise RuntimeError(f"{output} reports no finished pass of the density cycle")
    gap = re.search(r"gap =.* Ry =\s*(\S+) eV", passes[-1])
    return float(gap[1]) if gap else 0.0
