"""A run store whose root attributes are checked before use, so that damage gets a clear message."""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from qsgw_dask.errors import InputError
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.settings import PHYSICS, make_settings
from qsgw_dask.settings.cutoffs import Cutoffs

# Each takes its own attribute and then all of them; it fails by being false or by raising.
_Checks = Mapping[str, Callable[[Any, Any], bool]]


class CheckedStore(RunStore):
    def attributes(self) -> dict[str, Any]:
        """What the report and the dataset need is sound."""
        try:
            attributes = super().attributes()
        except TypeError:
            raise InputError(f"{self.path} is damaged: its format is not a number") from None
        self._check(attributes, _RECORD)
        return attributes

    def check_hamiltonian(self) -> None:
        """What rebuilds the Hamiltonian of an iteration is sound too."""
        self._check(self.attributes(), _HAMILTONIAN if self.history else _BASIS)

    def _check(self, attributes: dict[str, Any], checks: _Checks) -> None:
        for name, check in checks.items():
            try:
                sound = check(attributes[name], attributes)
            except (InputError, AttributeError, LookupError, TypeError, ValueError):
                sound = False
            if not sound:
                fault = "has an invalid" if name in attributes else "lacks the"
                raise InputError(
                    f"{self.path} is damaged: it {fault} attribute '{name}';"
                    " restore it, or run it again with --overwrite"
                )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _is_array(values: Any, *shape: int) -> bool:
    array = np.array(values)
    return array.shape == shape and array.dtype.kind in "if" and bool(np.isfinite(array).all())


def _structure(structure: Any, _: Any) -> bool:
    atoms = len(structure["numbers"])
    return (
        isinstance(structure["formula"], str)
        and all(isinstance(each, int) and 0 < each < 119 for each in structure["numbers"])
        and _is_array(structure["fractions"], atoms, 3)
        and _is_array(structure["moments"], atoms)
        and _is_array(structure["lattice"], 3, 3)
        and abs(np.linalg.det(structure["lattice"])) > 1e-6
    )


def _settings(settings: Any, _: Any) -> bool:
    make_settings(settings)
    return all(settings[name] is not None for name in PHYSICS)


def _history(history: Any, _: Any) -> bool:
    return isinstance(history, list) and all(
        all(map(_is_number, (each["gap"], each["fermi"], each["moment"], each["converged"])))
        and all(map(_is_number, each["seconds"].values()))
        and (each["change"] is None or _is_number(each["change"]))
        for each in history
    )


def _cutoffs(cutoffs: Any, _: Any) -> bool:
    kinds: dict[str, Any] = {each.name: type(each.default) for each in fields(Cutoffs)}
    return bool(cutoffs) and all(
        isinstance(value, (int, kinds[name])) and value >= 0 for name, value in cutoffs.items()
    )


def _division(division: Any, attributes: Any) -> bool:
    elements = {str(each) for each in attributes["structure"]["numbers"]}
    return (
        set(division["radii"]) == set(division["cores"]) == elements
        and _is_array(division["wave_cutoffs"], 4)
        and min(*division["wave_cutoffs"], *division["radii"].values()) > 0
        and all(isinstance(shell, str) for each in division["cores"].values() for shell in each)
        and (attributes["qsgw_dask_format"] == 1 or _recipes(division, attributes, elements))
    )


def _recipes(division: Any, attributes: Any, elements: set[str]) -> bool:
    return (
        set(division["recipes"]) == elements
        and division["box_cutoff"] >= max(division["wave_cutoffs"])
        and isinstance(division["constants"], dict)
        and all(_recipe(attributes["cutoffs"]["lmax"], **x) for x in division["recipes"].values())
    )


def _recipe(lmax: int, envelopes_l: Any, local: Any, **sizes: Any) -> bool:
    return (
        set(sizes) == {"inside", "outside", "derivative_step", "separation"}
        and min(sizes.values()) > 0
        and all(isinstance(n, int) for n in (sizes["inside"], sizes["outside"], *envelopes_l))
        and 0 < len(envelopes_l) <= lmax + 1
        and all(isinstance(shell, str) for shell in local)
    )


_RECORD: _Checks = {
    "structure": _structure,
    "settings": _settings,
    "history": _history,
    "kpoints": lambda kpoints, _: _is_array(kpoints, len(kpoints), 3),
    "weights": lambda weights, attributes: _is_array(weights, len(attributes["kpoints"])),
}
_BASIS: _Checks = {"cutoffs": _cutoffs, "division": _division}
_HAMILTONIAN: _Checks = {**_BASIS, "reference_fermi": lambda fermi, _: _is_number(fermi)}
