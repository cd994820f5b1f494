"""Check and measure everything on a machine with a GPU, in under nine minutes.

    python benchmarks/gpu [PART ...] [--wheels FOLDER] [--logs FOLDER] [--rehearse]

It needs no installation and no network: `--wheels` holds the packages that the machine lacks. Each
part is a process of its own, so one that fails or runs out of time costs only its own line.
`--rehearse` takes the tests' stand-in for the GPU, and small meshes; it needs dask-cuda.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
CRYSTALS = "LiF", "Ne", "NaN3", "CsClO4", "GaAs", "Fe", "sums"
_GPU_TESTS = ROOT / "tests/test_device_kernels.py", ROOT / "tests/test_real_gpu.py"
# Nothing is timed in these, so they share the GPU.
CHECKS = {
    "doctor": ["-m", "qsgw_dask", "doctor"],
    "tests": [*"-m pytest -q -p no:cacheprovider -m gpu".split(), *_GPU_TESTS],  # noqa: SIM905
    **{name: [HERE.parent / "precision.py", name] for name in CRYSTALS},
}
USUAL = ["checks", "rates", "8-gpu", "16-gpu", "2-gpu", "2-cpu", "8-cpu"]
LONG = ["40-gpu", "16-cpu"]
_CHECK_SECONDS = 150


class Session:
    def __init__(self, logs: Path, environment: dict[str, str], seconds: float) -> None:
        self.logs, self.environment, self.end = logs, environment, time.monotonic() + seconds

    def run(self, name: str, arguments: list[object], most: float, **more: str) -> str:
        """The part's line of the table: the end of its output, or why it has none."""
        log, start = self.logs / f"{name}.log", time.monotonic()
        if start >= self.end:
            return f"{name:<8}FAILED: no time was left"
        with log.open("w") as errors, tempfile.TemporaryFile("w+") as output:
            command, environment = [sys.executable, *map(str, arguments)], self.environment | more
            process = subprocess.Popen(
                command, stdout=output, stderr=errors, env=environment, start_new_session=True
            )
            with suppress(subprocess.TimeoutExpired):
                process.wait(min(most, self.end - start))
            status = process.poll()
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            output.seek(0)
            errors.write(text := output.read())
        lines = text.splitlines() or log.read_text().splitlines() or [""]
        found = lines[-1].strip().removeprefix(f"{name}: ")
        if status != 0:
            found = f"FAILED: {'out of time' if status is None else f'status {status}'}; {found}"
        print(f"{name} took {time.monotonic() - start:.0f} s: {found}", file=sys.stderr, flush=True)
        return f"{name:<8}{found}"


def prepare(scratch: Path, wheels: Path | None, rehearse: bool) -> dict[str, str]:
    """The environment in which this checkout runs."""
    path = [ROOT, HERE.parent, ROOT / "tests"]
    if wheels is not None:
        install = "-m pip install --quiet --no-index --no-deps --no-compile --target".split()  # noqa: SIM905
        subprocess.run(
            [sys.executable, *install, scratch / "site", *wheels.glob("*.whl")], check=True
        )
        path.append(scratch / "site")
    if rehearse:
        for name in ("cupy", "cupyx"):
            (scratch / f"{name}.py").write_text("import stand_in\nstand_in.install()\n")
        path.append(scratch)
    inherited = filter(None, [os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join([*map(str, path), *inherited])}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(USUAL + LONG)}")
    parser.add_argument("--wheels", type=Path, help="a folder of wheels to use")
    parser.add_argument("--logs", type=Path, help="a folder for each part's whole output")
    parser.add_argument("--seconds", type=float, default=530, help="for all parts together")
    parser.add_argument("--rehearse", action="store_true", help="without a GPU")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*USUAL, *LONG}:
        parser.error(f"unknown part {unknown.pop()}; there are {', '.join(USUAL + LONG)}")
    table = []
    with tempfile.TemporaryDirectory(prefix="qsgw-gpu-") as folder:
        scratch, small = Path(folder), ["--small"] * options.rehearse
        (logs := options.logs or scratch).mkdir(parents=True, exist_ok=True)
        session = Session(logs, prepare(scratch, options.wheels, options.rehearse), options.seconds)

        def check(name: str) -> str:
            arguments = CHECKS[name] + small * (name in CRYSTALS)
            most = options.seconds if options.rehearse else _CHECK_SECONDS
            return session.run(name, arguments, most, OPENBLAS_NUM_THREADS="1")

        for part in options.parts or USUAL:
            if part == "checks":
                with ThreadPoolExecutor(min(len(CHECKS), os.cpu_count() or 1)) as pool:
                    table += pool.map(check, CHECKS)
            else:
                script = ["rates.py"] if part == "rates" else ["cells.py", *part.split("-")]
                arguments = [HERE / script[0], *script[1:], scratch, *small]
                table.append(session.run(part, arguments, options.seconds))
    print(*table, sep="\n")
    return int(any("FAILED" in line for line in table))


if __name__ == "__main__":
    sys.exit(main())
