"""The next ΔVxc of the cycle, from the earlier ones and their updates."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qsgw_dask.mixing import Anderson
from qsgw_dask.selfenergy.correction import Correction


class Mixer(NamedTuple):
    """Anderson's method. It adds a whole residual, so the first update is taken as it is.

    The steps shrink after each rise of the change. A state close to a pole of Σ, as coarse meshes
    have them, would otherwise swing across it.
    """

    past: Anderson = Anderson(share=1.0, depth=5)
    changes: tuple[float, ...] = ()

    def record(self, given: Correction | None, result: Correction, change: float) -> "Mixer":
        vector = result.vector()
        past = self.past.record(np.zeros_like(vector) if given is None else given.vector(), vector)
        return Mixer(past, (*self.changes, change))

    def propose(self, latest: Correction) -> Correction:
        rises = sum(after > before for before, after in pairwise(self.changes))
        return latest.with_vector(replace(self.past, share=max(0.3, 0.6**rises)).propose())
