"""The `qsgw` command. Each command imports what it needs when it runs, so that all start fast."""

import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from qsgw_dask.cli import doctor, plan, report, run, views
from qsgw_dask.cli.parser import BAD_INPUT, FAILED, Parser
from qsgw_dask.errors import CalculationError, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    # The workers are the parallel part; BLAS threads in this process would only compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    action = None
    try:
        options = vars(_parser().parse_args(arguments))
        action = options.pop("action")
        return action(**options)
    except (InputError, CalculationError, OSError) as error:
        print("qsgw: error:", " ".join(str(error).splitlines()), file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        advice = "; the same command resumes the run" if action is run.run else ""
        print(f"qsgw: interrupted{advice}", file=sys.stderr)
        return FAILED


def _parser() -> Parser:
    parser = Parser(prog="qsgw", description="All-electron quasiparticle self-consistent GW.")
    parser.add_argument("--version", action="version", version=version("qsgw-dask"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (run, plan, report, views, doctor):
        module.add_commands(commands)
    return parser
