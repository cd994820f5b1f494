"""The run store: a Zarr group with the input and every finished iteration (docs/store.md)."""

import errno
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import locket
import numpy as np

from qsgw_dask.errors import InputError
from qsgw_dask.io.store.arrays import Labelled
from qsgw_dask.io.store.group import Group, write_group
from qsgw_dask.io.store.large_arrays import OF_A_STEP, LargeArrays

FORMAT = 2
_MARK = "qsgw_dask_format"
_LOCK = ".lock"
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
WORKER_CHECK = ".qsgw-check-"


class RunStore(Group):
    """An iteration counts once the root's `history` lists it, which is written last."""

    @property
    def arrays(self) -> LargeArrays:
        return LargeArrays(self.path / "arrays")

    def is_ours(self) -> bool:
        try:
            return _MARK in self._attributes()
        except InputError:
            return self._has_our_files()

    def attributes(self) -> dict[str, Any]:
        attributes = self._attributes()
        if _MARK not in attributes:
            raise InputError(f"{self.path} is not a qsgw-dask run")
        if not isinstance(attributes[_MARK], int):
            raise InputError(f"{self.path} is damaged: its format is not a number")
        if attributes[_MARK] > FORMAT:
            raise InputError(f"{self.path} has format {attributes[_MARK]}; upgrade qsgw-dask")
        return attributes

    @property
    def format(self) -> int:
        return self.attributes()[_MARK]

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
                if error.errno not in _NO_LOCKS:
                    raise InputError(f"cannot write to {self.path}: {error.strerror}") from None
                self._take_back_lock()
                raise InputError(
                    f"cannot lock {self.path}: its file system has no flock ({error.strerror});"
                    " put the store on another, or have this one mounted with locks"
                ) from None
            stack.callback(self._take_back_lock)
            yield

    def create(self, description: dict[str, Any]) -> None:
        """Begin a run, in place of any earlier one. All but its `axes` become attributes."""
        attributes = {name: value for name, value in description.items() if name != "axes"}
        write_group(self.path, {_MARK: FORMAT, **attributes, "history": []})
        for name in ("axes", "reference", "iterations", "arrays", "earlier_arrays"):
            self.remove(name)
        self.save("axes", description.get("axes", {}))

    def upgrade(self, axes: Mapping[str, Labelled], **attributes: Any) -> None:
        """Enter the present format, once all other arrays are there in that form."""
        self.save("axes", axes)
        self.update(**attributes, **{_MARK: FORMAT})

    def update(self, **attributes: Any) -> None:
        write_group(self.path, {**self.attributes(), **attributes})

    def finish_iteration(self, summary: dict[str, Any], arrays: Mapping[str, Labelled]) -> None:
        history = self.history
        self.save(f"iterations/{len(history)}", arrays)
        with self.writing():
            self.update(history=[*history, summary])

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
            kept |= {(name, str(len(self.history) - 1)) for name in OF_A_STEP[1:]}
        for name in OF_A_STEP:
            steps = [each.name for each in self.path.glob(f"arrays/{name}/[0-9]*")]
            for step in steps:
                if (name, step) not in kept:
                    self.remove(f"arrays/{name}/{step}")
            if not any((name, step) in kept for step in steps):
                self.remove(f"arrays/{name}")
        if finished:
            self.remove("arrays/drafts" if self._holds_steps() else "arrays")

    def retire_arrays(self) -> Path | None:
        """Empty `arrays` for steps in other functions. What was kept moves, with the functions
        that it is held in, to the folder that is returned."""
        with self.writing():
            self.prune_arrays()
            if not self._holds_steps():
                self.remove("arrays")
                return None
            folder = self.group("earlier_arrays") / str(len(self.history) - 1)
            return (self.path / "arrays").rename(folder)

    def read(self, iteration: int, name: str) -> np.ndarray:
        return self.array(f"iterations/{iteration}/{name}").read()

    def _holds_steps(self) -> bool:
        return any((self.path / "arrays" / name).exists() for name in OF_A_STEP)

    def _take_back_lock(self) -> None:
        if not self.is_ours():
            (self.path / _LOCK).unlink(missing_ok=True)

    def _has_our_files(self) -> bool:
        """What tells a run whose root cannot be read from a folder of something else."""
        began = all(os.path.exists(self.path / name) for name in (_LOCK, "zarr.json"))
        return began or any(self.path.glob("reference/density*/zarr.json"))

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
        except PermissionError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        except (OSError, ValueError, KeyError, TypeError):
            if not self._has_our_files():
                raise InputError(f"{self.path} is not a qsgw-dask run") from None
            raise InputError(
                f"{self.path} is damaged (its zarr.json is missing or unreadable);"
                " restore it, or run it again with --overwrite"
            ) from None


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
