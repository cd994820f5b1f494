"""Exchange-correlation at points.

The LDA is that of Vosko, Wilk and Nusair. The gradient functional is that of Perdew, Burke and
Ernzerhof (PBE), on the local correlation of Perdew and Wang (PW92).
"""

from collections.abc import Callable

import numpy as np

_FLOOR = 1e-14
_CURVATURE = 4 / (9 * (2 ** (1 / 3) - 1))
# Paramagnetic and ferromagnetic correlation energy, and spin stiffness.
_VWN = (
    (0.0310907, 3.72744, 12.9352, -0.10498),
    (0.01554535, 7.06042, 18.0578, -0.32500),
    (-1 / (6 * np.pi**2), 1.13107, 13.0045, -0.0047584),
)
_PW92 = (
    (0.0310907, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294),
    (0.01554535, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517),
    (-0.0168869, 0.11125, 10.357, 3.6231, 0.88026, 0.49671),
)
_KAPPA = 0.804
_BETA = 0.06672455060314922
_GAMMA = (1 - np.log(2)) / np.pi**2
_MU = _BETA * np.pi**2 / 3
_ROUNDING = 1e-3


def lda(density_sp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Energy per electron and potential of each spin; a single row is the total density."""
    density_sp = np.maximum(density_sp, _FLOOR)
    exchange_sp = -np.cbrt(3 / np.pi * len(density_sp) * density_sp)
    exchange_p = 0.75 * (exchange_sp * density_sp).sum(axis=0) / density_sp.sum(axis=0)
    correlation_p, correlation_sp = _local_correlation(density_sp, _vwn, _VWN)
    return exchange_p + correlation_p, exchange_sp + correlation_sp


def pbe(
    density_sp: np.ndarray, gradient_xsp: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Energy per electron ε, ∂(ρε)/∂ρ_s and the flux ∂(ρε)/∂∇ρ_s; a single row is the total.

    The potential is V_s = ∂(ρε)/∂ρ_s − ∇·flux_s. The gradient has any number of components.
    """
    # A vanishing gradient over the floor would pass for a slowly varying gas, with a large flux.
    present_sp = density_sp > _FLOOR
    density_sp = np.maximum(density_sp, _FLOOR)
    exchange = _pbe_exchange(density_sp, gradient_xsp * present_sp)
    correlation = _pbe_correlation(density_sp, gradient_xsp.sum(axis=1) * present_sp.any(axis=0))
    flux_xsp = exchange[2] + correlation[2][:, None]
    return exchange[0] + correlation[0], exchange[1] + correlation[1], flux_xsp


def _pbe_exchange(density_sp: np.ndarray, gradient_xsp: np.ndarray) -> tuple[np.ndarray, ...]:
    """ε = −(3 k_F / 4π) [1 + κ − κ / (1 + μ s² / κ)] for each spin, with s = |∇ρ| / 2 k_F ρ."""
    fermi_sp = np.cbrt(3 * np.pi**2 * len(density_sp) * density_sp)
    local_sp = -0.75 / np.pi * fermi_sp
    scale_sp = 1 / (2 * fermi_sp * density_sp) ** 2
    s2 = scale_sp * (gradient_xsp**2).sum(axis=0)
    damping = 1 / (1 + _MU / _KAPPA * s2)
    energy_sp = local_sp * (1 + _KAPPA - _KAPPA * damping)
    by_s2 = local_sp * _MU * damping**2
    return (
        (energy_sp * density_sp).sum(axis=0) / density_sp.sum(axis=0),
        4 / 3 * (energy_sp - 2 * s2 * by_s2),
        2 * density_sp * by_s2 * scale_sp * gradient_xsp,
    )


def _pbe_correlation(density_sp: np.ndarray, gradient_xp: np.ndarray) -> tuple[np.ndarray, ...]:
    """ε = ε_c + H, with H = γφ³ ln[1 + w (1 − 1 / (1 + y + y²))].

    Here w = exp(−ε_c / γφ³) − 1, y = β t² / γ w and t = |∇ρ| / 2 φ k_s ρ.
    """
    total_p = density_sp.sum(axis=0)
    local_p, local_sp = _local_correlation(density_sp, _pw92, _PW92)
    phi, phi_slope_sp = _spin_scaling(density_sp)
    unit = _GAMMA * phi**3
    w = np.expm1(-local_p / unit)
    screening = 4 / np.pi * np.cbrt(3 * np.pi**2 * total_p)
    scale = _BETA / _GAMMA / (w * screening * (2 * phi * total_p) ** 2)
    y = scale * (gradient_xp**2).sum(axis=0)
    damping = 1 / (1 + y + y * y)
    argument = 1 + w * (1 - damping)
    h = unit * np.log(argument)
    by_y = unit * w * (1 + 2 * y) * damping**2 / argument
    by_local = (1 + w) * (y * by_y / (unit * w) - (1 - damping) / argument)
    by_log_phi = 3 * (h - local_p * by_local) - 2 * y * by_y
    slope_sp = by_local * (local_sp - local_p) + by_log_phi / phi * phi_slope_sp - 7 / 3 * y * by_y
    return local_p + h, local_sp + h + slope_sp, 2 * total_p * by_y * scale * gradient_xp


def _spin_scaling(density_sp: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
    """φ = [(1 + ζ)^⅔ + (1 − ζ)^⅔] / 2, and ρ ∂φ/∂ρ_s.

    The cusp at full polarisation is rounded. Its infinite slope would put spikes into the
    potential wherever the plane-wave density of one spin passes through zero.
    """
    if len(density_sp) == 1:
        return 1.0, 0.0
    share_sp = 2 * density_sp / density_sp.sum(axis=0)
    square_sp = share_sp**2 + _ROUNDING**2
    root_sp = np.sqrt(np.cbrt((1 + _ROUNDING**2) / square_sp))
    slope_sp = root_sp * (1 - share_sp**2 / (3 * square_sp))
    return (share_sp * root_sp).mean(axis=0), slope_sp - (share_sp * slope_sp).mean(axis=0)


def _local_correlation(
    density_sp: np.ndarray, fit: Callable[..., np.ndarray], constants: tuple[tuple[float, ...], ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Energy per electron and potentials of the uniform gas, interpolated in the polarisation."""
    total_p = density_sp.sum(axis=0)
    x = np.sqrt(np.cbrt(3 / (4 * np.pi * total_p)))
    plain = fit(x, *constants[0])
    if len(density_sp) == 1:
        return plain[0], plain[:1] - x * plain[1] / 6

    zeta = (density_sp[0] - density_sp[1]) / total_p
    cube = zeta * zeta * zeta
    up, down = np.cbrt(1 + zeta), np.cbrt(1 - zeta)
    shape = ((1 + zeta) * up + (1 - zeta) * down - 2) / (2 ** (4 / 3) - 2)
    slope = 4 / 3 * (up - down) / (2 ** (4 / 3) - 2)
    stiffness = fit(x, *constants[2]) / _CURVATURE
    quartic = fit(x, *constants[1]) - plain - stiffness
    polarised = stiffness + quartic * (cube * zeta)
    energy, by_x = plain + shape * polarised
    by_zeta = slope * polarised[0] + 4 * shape * quartic[0] * cube
    return energy, energy - x * by_x / 6 + np.stack([1 - zeta, -1 - zeta]) * by_zeta


def _vwn(x: np.ndarray, a: float, b: float, c: float, x0: float) -> np.ndarray:
    """The VWN interpolation in x = √r_s, and its derivative."""
    q = np.sqrt(4 * c - b * b)
    quadratic = x * x + b * x + c
    angle = 2 / q * np.arctan(q / (2 * x + b))
    shifted = np.log((x - x0) ** 2 / quadratic) + (b + 2 * x0) * angle
    value = np.log(x * x / quadratic) + b * angle - b * x0 / (x0 * x0 + b * x0 + c) * shifted
    return a * np.stack([value, 2 * (c / x - b * x0 / (x - x0)) / quadratic])


def _pw92(
    x: np.ndarray, a: float, alpha: float, b1: float, b2: float, b3: float, b4: float
) -> np.ndarray:
    """The PW92 interpolation in x = √r_s, and its derivative."""
    series = 2 * abs(a) * x * (b1 + x * (b2 + x * (b3 + x * b4)))
    slope = 2 * abs(a) * (b1 + x * (2 * b2 + x * (3 * b3 + x * 4 * b4)))
    front, logarithm = 1 + alpha * x * x, np.log1p(1 / series)
    by_x = 2 * alpha * x * logarithm - front * slope / (series * (1 + series))
    return -2 * a * np.stack([front * logarithm, by_x])
