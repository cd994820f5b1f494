"""The plane waves of density and potential, their FFT box, and the interstitial step function."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.special import spherical_jn

from qsgw_dask.crystal.lattice import points_within, unskewing
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.device.backend import Array, add_at, array_namespace, like, matmul, to_device

_ROWS_AT_ONCE = {"cpu": 512, "gpu": 4096}


@dataclass(frozen=True, eq=False)
class Grid:
    """A periodic function is Σ_G f(G) exp(iG·r) over `miller_gx`.

    A *table* holds f(G) on the whole box, flat and with G = 0 in the middle, so that the position
    of G − G′ is a difference of two `offsets`. `step` is the table of the function θ that is one
    between the spheres and zero in them. A Miller index moves the position by `strides`.
    """

    cutoff: float
    shape: tuple[int, ...]
    miller_gx: np.ndarray
    vectors_gx: np.ndarray
    step: np.ndarray
    strides: np.ndarray

    @cached_property
    def length_g(self) -> np.ndarray:
        return np.linalg.norm(self.vectors_gx, axis=1)

    @cached_property
    def position_g(self) -> np.ndarray:
        return self.offsets(self.miller_gx) + self.centre

    @cached_property
    def box_xg(self) -> np.ndarray:
        """The indices of each G along the axes of the box."""
        index_xg = np.array(np.unravel_index(self.position_g, self.shape))
        return index_xg - np.array(self.shape)[:, None] // 2

    @property
    def centre(self) -> int:
        return int(np.ravel_multi_index(tuple(n // 2 for n in self.shape), self.shape))

    def offsets(self, miller_gx: np.ndarray) -> np.ndarray:
        return miller_gx @ self.strides

    def differences(
        self, rows_gx: np.ndarray, columns_gx: np.ndarray, device: str = "cpu"
    ) -> Array:
        """Table positions of G_row − G_column."""
        row_g, column_g = (to_device(self.offsets(each), device) for each in (rows_gx, columns_gx))
        return (row_g + self.centre)[:, None] - column_g

    def convolve(
        self, table_d: Array, rows_gx: np.ndarray, columns_gx: np.ndarray, values_gn: Array
    ) -> Array:
        """Σ_G′ table[G − G′] values[G′, n], on the device and in the precision of the values."""
        xp, table = array_namespace(values_gn), like(table_d, values_gn)
        result_gn = xp.empty((len(rows_gx), values_gn.shape[1]), dtype=values_gn.dtype)
        for rows, position_gg in self._strips(rows_gx, columns_gx, values_gn):
            matmul(table.take(position_gg), values_gn, out=result_gn[rows])
        return result_gn

    def add_products(
        self, table_d: Array, miller_gx: np.ndarray, left_gn: Array, right_ng: Array
    ) -> None:
        """Add Σ_n left[G, n] right[n, G′] to the table at G − G′."""
        for rows, position_gg in self._strips(miller_gx, miller_gx, table_d):
            add_at(table_d, position_gg.ravel(), (left_gn[rows] @ right_ng).ravel())

    def strip_memory(self, waves: int, device: str) -> int:
        """A copy of the table, and of one strip the positions, the values, and those in double."""
        return self.step.nbytes + (8 + 16 + 16) * min(waves, _ROWS_AT_ONCE[device]) * waves

    def _strips(
        self, rows_gx: np.ndarray, columns_gx: np.ndarray, model: Array
    ) -> Iterator[tuple[slice, Array]]:
        """`differences` on the device of `model`, for so few rows at a time that they are small."""
        row_g = like(self.offsets(rows_gx) + self.centre, model)
        column_g = like(self.offsets(columns_gx), model)
        size = _ROWS_AT_ONCE["cpu" if isinstance(model, np.ndarray) else "gpu"]
        for start in range(0, len(rows_gx), size):
            rows = slice(start, start + size)
            yield rows, row_g[rows, None] - column_g

    def to_points(self, values_g: np.ndarray) -> np.ndarray:
        """Values of a real function on the points of the box."""
        table = np.zeros(len(self.step), complex)
        table[self.position_g] = values_g
        return self._table_to_points(table)

    def masked(self, values_g: np.ndarray) -> np.ndarray:
        """The table of θ f, exact for the G that join two plane waves of a state."""
        points = self.to_points(values_g) * self._step_points
        return scipy.fft.fftshift(scipy.fft.fftn(points, norm="forward")).ravel()

    @cached_property
    def _step_points(self) -> np.ndarray:
        return self._table_to_points(self.step)

    def _table_to_points(self, table: np.ndarray) -> np.ndarray:
        half = scipy.fft.ifftshift(table.reshape(self.shape))[..., : self.shape[2] // 2 + 1]
        return scipy.fft.irfftn(half, self.shape, norm="forward")


def make_grid(crystal: Crystal, radii_a: np.ndarray, cutoff: float, reach: float) -> Grid:
    """Plane waves up to `cutoff`, in a box that holds every G up to `reach`."""
    change = unskewing(crystal.reciprocal)
    change = np.eye(3, dtype=int) if change is None else change
    # The box lies along the reciprocal vectors `change @ reciprocal`.
    to_box = np.rint(np.linalg.inv(change)).astype(int)
    half_x = (
        reach * np.linalg.norm(to_box.T @ crystal.lattice, axis=1) / (2 * np.pi) + 1e-6
    ).astype(int)
    shape = tuple(scipy.fft.next_fast_len(2 * int(half) + 1) for half in half_x)
    axes = [np.arange(size) - size // 2 for size in shape]
    box_gx = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    length_g = np.maximum(np.linalg.norm(box_gx @ (change @ crystal.reciprocal), axis=1), 1e-12)
    step = np.where(length_g < 1e-9, 1.0 + 0j, 0.0)
    for radius in np.unique(radii_a):
        fractions_ax = crystal.fractions_ax[radii_a == radius] @ change.T
        phases = [np.exp(-2j * np.pi * np.outer(fractions_ax[:, x], axes[x])) for x in range(3)]
        form_g = 4 * np.pi * radius**2 * spherical_jn(1, length_g * radius) / length_g
        step -= form_g / crystal.volume * np.einsum("ai,aj,ak->ijk", *phases).ravel()
    miller_gx = points_within(crystal.reciprocal, cutoff)
    strides = to_box @ (shape[1] * shape[2], shape[2], 1)
    return Grid(cutoff, shape, miller_gx, miller_gx @ crystal.reciprocal, step, strides)
