"""The run store: a Zarr group with the input and every finished iteration (docs/store.md)."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import locket
import numpy as np
import zarr

from qsgw_dask.errors import CalculationError, InputError
from qsgw_dask.store.arrays import StoredArray

FORMAT = 1
_MARK = "qsgw_dask_format"
_LOCK = ".lock"
WORKER_CHECK = ".qsgw-check-"
_STEP_ARRAYS = "z", "pi", "w", "hermitian_w", "epsilon", "sigma"


@dataclass(frozen=True)
class RunStore:
    """An iteration counts once the root's `history` lists it, which is written last."""

    path: Path

    def is_ours(self) -> bool:
        try:
            return _MARK in self._attributes()
        except InputError:
            return False

    def attributes(self) -> dict[str, Any]:
        attributes = self._attributes()
        if _MARK not in attributes:
            raise InputError(f"{self.path} is not a qsgw-dask run")
        if attributes[_MARK] > FORMAT:
            raise InputError(f"{self.path} has format {attributes[_MARK]}; upgrade qsgw-dask")
        return attributes

    @property
    def history(self) -> list[dict[str, Any]]:
        return self.attributes()["history"]

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder for one run; the operating system frees the lock of a dead one.

        If no run begins, the lock file and the new folders are taken back.
        """
        if self.path.exists() and not self.is_ours() and not self._is_empty():
            raise InputError(f"{self.path} exists and is not a qsgw-dask run; choose another name")
        folders = self.path, *self.path.parents
        with ExitStack() as stack:
            for folder in reversed([each for each in folders if not os.path.lexists(each)]):
                stack.callback(_remove_if_empty, folder)
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locket.lock_file(self.path / _LOCK, timeout=0))
            except locket.LockError:
                raise InputError(f"{self.path} is in use by another run") from None
            except OSError as error:
                raise InputError(f"cannot write to {self.path}: {error.strerror}") from None
            try:
                yield
            finally:
                if not self.is_ours():
                    (self.path / _LOCK).unlink(missing_ok=True)

    def create(self, description: dict[str, Any]) -> None:
        """Begin a run, in place of any earlier one."""
        self._write_attributes({_MARK: FORMAT, **description, "history": []})
        for name in ("reference", "iterations", "arrays"):
            self.remove(name)

    def update(self, **attributes: Any) -> None:
        self._write_attributes({**self.attributes(), **attributes})

    def finish_iteration(self, summary: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        history = self.history
        try:
            group = self.group(f"iterations/{len(history)}")
            for name, values in arrays.items():
                StoredArray(group / name).save(values)
            for file in filter(Path.is_file, group.rglob("*")):
                with file.open("r+b") as opened:
                    os.fsync(opened.fileno())
            self.update(history=[*history, summary])
        except OSError as error:
            raise CalculationError(f"store: cannot write to {self.path}: {error}") from error

    def prune_arrays(self, finished: bool = False, spare_step: bool = False) -> None:
        """Delete the arrays of every GW step, but for those that a finished iteration was asked to
        keep and, with `spare_step`, those of the step that was interrupted.

        The functions that they are held in go too, if the cycle is `finished` and none is left.
        """
        kept = {
            (name, str(step))
            for step, summary in enumerate(self.history[1:])
            for name in summary.get("kept", ())
        }
        if spare_step:
            kept |= {(name, str(len(self.history) - 1)) for name in _STEP_ARRAYS[1:]}
        for name in _STEP_ARRAYS:
            steps = [each.name for each in self.path.glob(f"arrays/{name}/[0-9]*")]
            for step in steps:
                if (name, step) not in kept:
                    self.remove(f"arrays/{name}/{step}")
            if not any((name, step) in kept for step in steps):
                self.remove(f"arrays/{name}")
        if finished and not kept:
            self.remove("arrays")

    def read(self, iteration: int, name: str) -> np.ndarray:
        return StoredArray(self.path / "iterations" / str(iteration) / name).read()

    def group(self, name: str) -> Path:
        """Make sure of a group and its parents, so that workers can put arrays in it."""
        zarr.open_group(self.path, path=name, mode="a", zarr_format=3)
        return self.path / name

    def remove(self, name: str) -> None:
        if (self.path / name).exists():
            shutil.rmtree(self.path / name)

    def _is_empty(self) -> bool:
        return self.path.is_dir() and all(
            each.name in (_LOCK, "zarr.json.partial") or each.name.startswith(WORKER_CHECK)
            for each in self.path.iterdir()
        )

    def _attributes(self) -> dict[str, Any]:
        if not self.path.exists():
            raise InputError(f"{self.path} does not exist")
        try:
            return dict(json.loads((self.path / "zarr.json").read_bytes())["attributes"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{self.path} is not a qsgw-dask run") from None

    def _write_attributes(self, attributes: dict[str, Any]) -> None:
        """Zarr does not sync its writes, and this one file is the record of the whole run."""
        partial = self.path / "zarr.json.partial"
        with partial.open("w") as file:
            json.dump({"zarr_format": 3, "node_type": "group", "attributes": attributes}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path / "zarr.json")


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
