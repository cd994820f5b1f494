"""The cut-offs of the `accuracy` presets, and each element's basis, in Hartree atomic units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from qsgw_dask.errors import InputError
from qsgw_dask.settings.values import between, checked


@dataclass(frozen=True)
class Cutoffs:
    """The defaults are the `standard` preset; docs/method.md explains each rule."""

    core_leak: float = 2.5e-3  # a shell with more of its charge outside the sphere is valence
    local_depth: float = 0.0  # a valence shell of the atom below −this gets a local orbital
    plane_rk: float = 8.0  # sphere radius × plane-wave cut-off, for s and p elements
    apw_k: float = 2.2  # APW cut-off at a sphere radius of 2.2 bohr
    lmax: int = 6  # of states, density and potential in the spheres
    window: float = 1.35  # ΔVxc is a full matrix up to this far above the Fermi level
    outer_window: float = 0.0  # if not 0, more sets of orbitals carry it on to this height
    product_k: float = 2.8  # plane-wave cut-off of products at a sphere radius of 2.2 bohr
    product_lmax: int = 5
    pair_lmax: int = 5  # of the states inside Z
    product_tolerance: float = 5e-4  # least Coulomb energy of a radial product function
    mode_tolerance: float = 4e-3  # least screening strength of a mode that W is held in
    bin_ratio: float = 1.15  # growth of the real-frequency steps
    imaginary_points: int = 12
    high_orbitals: int = 0  # high local orbitals for each l
    high_lmax: int = 4  # the last l that has them, within `lmax` and `pair_lmax`
    coupling_scale: float = 1.0  # of the spin-orbit coupling, if the cycle has any

    @property
    def windows(self) -> list[float]:
        """Where each set of orbitals ends that ΔVxc is held in. A set cannot tell apart the states
        of more than an octave."""
        ratio = max(1.0, self.outer_window / self.window)
        more = math.ceil(math.log2(ratio))
        return [self.window, *(self.window * ratio ** (n / more) for n in range(1, more + 1))]

    @property
    def high_l(self) -> list[int]:
        """The number of high local orbitals of each l that has any."""
        last = min(self.high_lmax, self.lmax, self.pair_lmax)
        return [self.high_orbitals] * (last + 1) if self.high_orbitals else []


@dataclass(frozen=True)
class Recipe:
    """How an element's radial functions and orbitals are made.

    The atom's mesh has `inside` points in the sphere and `outside` beyond. Every l is solved at
    the Fermi level ± `derivative_step`, and the first few have `envelopes_l` MTOs. Each `local`
    shell has a local orbital, at least `separation` below the Fermi level and the next of its l.
    The first few l also have `high_l` high local orbitals, and with `half_p` there is a p½ one.
    """

    inside: int
    outside: int
    envelopes_l: Sequence[int]
    local: Sequence[str]
    derivative_step: float
    separation: float
    high_l: Sequence[int] = ()
    half_p: bool = False


PRESETS = {
    "fast": Cutoffs(
        plane_rk=7.0,
        apw_k=1.5,
        lmax=5,
        window=1.0,
        product_k=2.4,
        product_lmax=3,
        pair_lmax=4,
        product_tolerance=2e-3,
        mode_tolerance=1e-2,
        bin_ratio=1.2,
        imaginary_points=10,
    ),
    "standard": Cutoffs(),
    "tight": Cutoffs(
        plane_rk=9.0,
        apw_k=2.5,
        lmax=8,
        window=1.5,
        product_k=3.4,
        product_lmax=6,
        pair_lmax=6,
        product_tolerance=1e-4,
        mode_tolerance=1e-3,
        bin_ratio=1.1,
        imaginary_points=14,
    ),
}
_RANGES = {
    "core_leak": between(1e-5, 1e-2),
    "local_depth": between(0.0, 2.0),
    "plane_rk": between(5.0, 14.0),
    "apw_k": between(1.0, 5.0),
    "lmax": between(3, 12),
    "window": between(0.5, 5.0),
    "outer_window": between(0.0, 30.0),
    "product_k": between(1.5, 6.0),
    "product_lmax": between(2, 8),  # as far as the Coulomb matrix has multipoles
    "pair_lmax": between(3, 12),
    "product_tolerance": between(1e-7, 1e-1),
    "mode_tolerance": between(1e-6, 1e-1),
    "bin_ratio": between(1.01, 1.5),
    "imaginary_points": between(6, 24),
    "high_orbitals": between(0, 8),  # as far as the radial mesh resolves them
    "high_lmax": between(0, 12),
    "coupling_scale": between(0.0, 1.0),
}


def checked_overrides(given: Mapping[str, Any], accuracy: str) -> dict[str, Any]:
    """The cut-offs that the user has set, as far as they differ from the preset's."""
    for name in given:
        if name not in _RANGES:
            raise InputError(f"numerics has no cut-off '{name}'; there are {', '.join(_RANGES)}")
    chosen, preset = checked(given, _RANGES, "numerics."), PRESETS[accuracy]
    cutoffs = replace(preset, **chosen)
    if 0 < cutoffs.outer_window <= cutoffs.window:
        raise InputError(
            f"numerics.outer_window must be 0 or above the window, which is {cutoffs.window:g} Ha"
        )
    return {name: x for name, x in sorted(chosen.items()) if x != getattr(preset, name)}
