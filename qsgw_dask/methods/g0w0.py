"""Diagonal one-shot G0W0: E = ε + Z [Σ(ε) − Vxc], with Z = 1 / (1 − ∂Σ/∂ω)."""

from typing import NamedTuple

import numpy as np

from qsgw_dask.methods.gw_step import GWStep
from qsgw_dask.selfenergy.correlation import Contour, imaginary_weights
from qsgw_dask.selfenergy.static import TERMS, potential_difference

_SLOPE_STEP = 0.01


class Quasiparticles(NamedTuple):
    energy_skn: np.ndarray
    renormalisation_skn: np.ndarray
    terms_xskn: np.ndarray


def g0w0(step: GWStep) -> Quasiparticles:
    levels, imaginary_w = step.levels, step.frequencies.imaginary_w
    w = step.screened_interaction(len(imaginary_w))
    diagonal_xskn = step.static_self_energy(w).diagonal_xskn
    terms_xskn = np.zeros((len(TERMS), *levels.followed_skn.shape))
    for x, s, k in np.ndindex(terms_xskn.shape[:3]):
        diagonal_n = diagonal_xskn[x, s, k, : levels.quasiparticles_k[k]]
        terms_xskn[x, s, k] = levels.multiplet_means(diagonal_n, s, k)

    above_skn, below_skn = (
        step.correlation(w, Contour(w.frequencies, step.problem.numerics.tabulated, shift))
        for shift in (_SLOPE_STEP, -_SLOPE_STEP)
    )
    # The head at q = 0 adds S′(0) to every state; it is taken from below zero, to second order.
    heads = map(w.head.weights, range(len(imaginary_w)))
    weight_pw = imaginary_weights(imaginary_w, _SLOPE_STEP * np.arange(3))
    head_p = weight_pw @ [each.screened - each.bare for each in heads]
    factor_skn = 1 / (1 - (above_skn - below_skn + head_p @ [3, -4, 1]) / (2 * _SLOPE_STEP))
    energy_skn = levels.followed_skn + factor_skn * potential_difference(terms_xskn)
    return Quasiparticles(energy_skn, factor_skn, terms_xskn)
