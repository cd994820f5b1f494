"""Imported by the fork server of the command line: every worker then starts with all of this.

It runs beside the client's own imports, and ends as soon as the client has, as after bad input.
"""

import gc
import importlib
import os
import signal

_CLIENT = os.getppid()
# If a SIGTERM to the whole group ended this server, the nannies would wait for a new one.
signal.signal(signal.SIGTERM, signal.SIG_IGN)
os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))
gc.disable()
for _name in ("OMP", "OPENBLAS", "MKL"):
    os.environ[f"{_name}_NUM_THREADS"] = "1"
for _name in ("numpy", "scipy.linalg", "numba", "distributed", "zarr", "qsgw_dask.parallel.gw"):
    if os.getppid() != _CLIENT:
        os._exit(0)
    importlib.import_module(_name)
# The first compiled function that a process loads costs it half a second.
importlib.import_module("qsgw_dask.atoms.species").make_species(2, 2.0, 0.0, "lda", None)
gc.freeze()
gc.enable()
