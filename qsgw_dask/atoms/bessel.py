"""Plane waves seen from a sphere: Bessel functions and Weinert's pseudo-charges."""

import numpy as np
from scipy.special import gammaln, spherical_jn

from qsgw_dask.atoms.harmonics import degrees, harmonics


def bessel(
    degree_l: np.ndarray, argument_g: np.ndarray, power_l: np.ndarray | int = 0
) -> np.ndarray:
    """j_l(x) / x^power as [g, l], for power ≤ l; equal arguments are evaluated once."""
    distinct, shell_g = np.unique(np.round(argument_g, 11), return_inverse=True)
    x = np.maximum(distinct, 1e-9)[:, None]
    return (spherical_jn(degree_l, x) / x**power_l)[shell_g]


def plane_wave_harmonics(lmax: int, vectors_gx: np.ndarray) -> np.ndarray:
    """4π i^l Y(K) as [g, y]: the factors of j_l(Kr) Y(r) in exp(iK·r)."""
    return 4 * np.pi * 1j ** degrees(lmax) * harmonics(lmax, vectors_gx)


def bessel_multipoles(lmax: int, length_g: np.ndarray, radius: float) -> np.ndarray:
    """∫ j_l(Kr) r^(l+2) dr over the sphere, as [g, l]."""
    l = np.arange(lmax + 1)
    return radius ** (l + 3) * bessel(l + 1, length_g * radius, 1)


def pseudo_order(lmax: int, radius: float, cutoff: float) -> np.ndarray:
    """N of each pseudo-charge r^l (1 − r²/R²)^N, such that it converges best within `cutoff`."""
    return np.maximum(2, int(0.5 * radius * cutoff + 0.137) - np.arange(lmax + 1) - 2)


def pseudo_transform(order_l: np.ndarray, length_g: np.ndarray, radius: float) -> np.ndarray:
    """∫ g_l(r) j_l(Kr) r² dr as [g, l], for the pseudo-charges g_l of unit multipole."""
    l = np.arange(len(order_l))
    ratio_l = 2.0 ** (order_l + 1) * np.exp(gammaln(l + order_l + 2.5) - gammaln(l + 1.5))
    return ratio_l / radius**l * bessel(l + order_l + 1, length_g * radius, order_l + 1)
