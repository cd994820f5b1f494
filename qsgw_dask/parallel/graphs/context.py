"""What every GW task of a run needs, and the stored functions that Z is projected on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from uuid import uuid4

import numpy as np

from qsgw_dask.device.backend import Array, aligned, array_namespace, padded, to_device, to_host
from qsgw_dask.device.cache import CACHE
from qsgw_dask.dft.bloch_space import BlochSpace
from qsgw_dask.io.store.arrays import StoredArray
from qsgw_dask.methods.problem import Problem
from qsgw_dask.parallel.planning.blocks import Blocks
from qsgw_dask.products.coulomb import product_space
from qsgw_dask.products.spheres import ProductBasis

COULOMB = "coulomb"


def new_token() -> str:
    return uuid4().hex


@dataclass(frozen=True, eq=False)
class Context:
    """`folder` is the store's group of large arrays."""

    problem: Problem
    products: ProductBasis
    blocks: Blocks
    folder: Path
    token: str = field(default_factory=new_token)

    @property
    def device(self) -> str:
        return self.problem.settings.device

    @property
    def modes(self) -> str:
        """The name of the functions that Π and W are held in."""
        return COULOMB if self.problem.settings.exact else "modes"

    def array(self, *names: object) -> StoredArray:
        return StoredArray(self.folder.joinpath(*map(str, names)))

    def space(self, q: int) -> BlochSpace:
        transfer = self.problem.transfers[q]
        return product_space(self.products, transfer.qpoint, transfer.conjugation)

    def on_device(self, array: Array) -> Array:
        """In the precision of the large products."""
        kind = np.dtype(self.problem.dtype)
        moved = to_device(array, self.device)
        return moved.astype(kind if moved.dtype.kind == "c" else np.finfo(kind).dtype, copy=False)

    def kept(self, key: tuple[object, ...], make: Callable[[], Array]) -> Array:
        """What `make` gives; a GPU may still have it from the last time."""
        return make() if self.device == "cpu" else CACHE.get((*key, self.token), make)

    def keep(self, key: tuple[object, ...], array: Array) -> None:
        if self.device != "cpu":
            CACHE.put((*key, self.token), array)

    def store_functions(self, name: str, q: int, compute: Callable[[], Array]) -> None:
        """From their coefficients, unless the store has them."""
        made = []

        def on_host() -> np.ndarray:
            made.append(compute())
            return to_host(made[0])

        self.array(name, q).ensure(on_host, ("product", "mode"))
        if made and self.device != "cpu":
            self.keep(("functions", name, q), self.space(q).coordinates(made[0]))

    def functions(self, name: str, q: int) -> Array:
        """Their coordinates [i, μ], in double precision."""

        def read() -> Array:
            return self.space(q).coordinates(to_device(self.array(name, q).read(), self.device))

        return self.kept(("functions", name, q), read)

    def projector(self, name: str, q: int) -> Array:
        """The functions as `project` takes them; a GPU's end in zero functions."""
        functions_im = self.functions(name, q)
        conjugate_im, (size, count) = self.on_device(functions_im).conj(), functions_im.shape
        if self.device == "cpu":
            return conjugate_im
        # Tensor cores are fastest if the axis of the sum is contiguous.
        shape = aligned(count, self.device, last=True), aligned(size, self.device, last=True)
        turned_mi = padded(conjugate_im.T, shape)
        return array_namespace(turned_mi).ascontiguousarray(turned_mi)[:, :size].T
