"""The next ΔVxc of the cycle, from the earlier ones and their updates."""

from dataclasses import replace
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
    change: float = np.inf
    rises: int = 0

    def record(self, given: Correction | None, result: Correction, change: float) -> "Mixer":
        vector = result.vector()
        past = self.past.record(np.zeros_like(vector) if given is None else given.vector(), vector)
        return Mixer(past, change, self.rises + (change > self.change))

    def shifted(self, shift: Correction) -> "Mixer":
        """For a map that gives so much more than it did, which may well raise the change."""
        vector = shift.vector()
        residuals = tuple(each + vector for each in self.past.residuals)
        return Mixer(replace(self.past, residuals=residuals), np.inf, self.rises)

    def propose(self, latest: Correction) -> Correction:
        return latest.with_vector(replace(self.past, share=max(0.3, 0.6**self.rises)).propose())
