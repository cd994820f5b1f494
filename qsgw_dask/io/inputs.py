"""From what the user gives, a structure or a TOML file and options, to a crystal and settings."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.data import chemical_symbols

from qsgw_dask.crystal.standardise import prepare_crystal
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.errors import InputError, suggestion
from qsgw_dask.io.structures.reading import read_structure
from qsgw_dask.io.text import read_text
from qsgw_dask.settings import CHECKS, Settings, make_settings

Source = str | os.PathLike[str] | Atoms
# Chromium to nickel, and cerium to thulium.
_MAGNETIC = {*chemical_symbols[24:29], *chemical_symbols[58:70]}
# Cerium to thulium, and protactinium to curium.
_OPEN_F = {*chemical_symbols[58:70], *chemical_symbols[91:97]}
_NOBLE_GASES = 0, 2, 10, 18, 36, 54, 86
_ANIONS = {"N", "O", "F", "Cl", "Br", "I"}
_WIDEST_SAFE_WINDOW = 2.5  # Ha; docs/basis-limit.md


def as_source(given: Any) -> Source:
    """A structure of pymatgen becomes one of ASE."""
    if hasattr(given, "to_ase_atoms"):
        if not given.is_ordered:
            raise InputError("the structure has partly occupied sites; make an ordered cell")
        return given.to_ase_atoms()
    if not isinstance(given, str | os.PathLike | Atoms):
        kinds = "a file name, an ase.Atoms or a pymatgen Structure"
        raise InputError(f"the input must be {kinds}, not {type(given).__name__}")
    return given


def default_name(source: Source) -> str:
    """Of the output."""
    if isinstance(source := as_source(source), Atoms):
        return source.get_chemical_formula("metal", empirical=True)
    return Path(source).stem


def named_structure(path: Path) -> Path | None:
    """The structure file of a TOML input; None for any other file, and for a faulty one."""
    try:
        table = _settings_table(path)
    except InputError:
        return None
    return None if table is None else path.parent / table["structure"]


def load_input(source: Source, options: Mapping[str, Any]) -> tuple[Crystal, Settings, list[str]]:
    """Options win over the settings in a TOML file. The strings are notices for the user."""
    source, given = as_source(source), dict(options)
    if not isinstance(source, Atoms) and (table := _settings_table(Path(source))) is not None:
        _anchor_paths(table, Path(source).parent)
        source = Path(source).parent / table.pop("structure")
        given = table | {name: value for name, value in options.items() if value is not None}
        if all(isinstance(each.get("numerics"), Mapping) for each in (table, options)):
            given["numerics"] = {**table["numerics"], **options["numerics"]}
    settings = make_settings(given)
    atoms = (
        source if isinstance(source, Atoms) else read_structure(source, settings.structure_index)
    )
    coupled = settings.method.spin_orbit
    crystal, notices = prepare_crystal(
        atoms,
        moments=settings.moments,
        keep_cell=settings.keep_cell,
        spin_orbit=coupled,
        slab=settings.slab,
    )
    if crystal.moments_a.ndim == 2 and not coupled:
        notices.append(
            "Non-collinear moments: the states are spinors; --spin-orbit adds the coupling"
        )
    _check_combination(crystal, settings)
    if (share := len(crystal.numbers_a) / len(atoms)) < 1 and settings.method.charge:
        method = replace(settings.method, charge=share * settings.method.charge)
        settings = replace(settings, method=method)
        notices.append(f"The primitive cell has a charge of {method.charge:g}")
    magnetic = sorted(_MAGNETIC.intersection(atoms.symbols))
    if magnetic and settings.moments is None and not crystal.moments_a.any():
        notices.append(f"{', '.join(magnetic)} may be magnetic; without --moments spin is off")
    if (open_f := sorted(_OPEN_F.intersection(atoms.symbols))) and not _all_shells_closed(atoms):
        notices.append(
            f"Warning: an open f shell ({', '.join(open_f)}) is not treated well. The cycle"
            f"{'' if coupled else ' has no spin-orbit coupling and'} keeps the crystal's symmetry,"
            " so it may not converge, or reach a wrong state"
        )
    if settings.numerics.overrides.get("window", 0.0) > _WIDEST_SAFE_WINDOW:
        notices.append(
            f"Warning: a window above {_WIDEST_SAFE_WINDOW} Ha may hold more states than the"
            " orbitals of ΔVxc can tell apart; use outer_window instead"
        )
    return crystal, settings, notices


def _check_combination(crystal: Crystal, settings: Settings) -> None:
    method = settings.method
    for cause, present in {
        "spin_orbit": method.spin_orbit,
        "non-collinear moments": crystal.moments_a.ndim == 2,
        "a slab": crystal.slab is not None,
        "a charge": method.charge,
    }.items():
        if method.ladders and present:
            raise InputError(f"ladders cannot be combined with {cause} yet")
    if method.charge and crystal.slab is not None:
        raise InputError("a charged slab is not supported: its background would fill the vacuum")
    if "coupling_scale" in settings.numerics.overrides and not method.spin_orbit:
        raise InputError("numerics.coupling_scale needs spin_orbit")


def _all_shells_closed(atoms: Atoms) -> bool:
    """Whether the anions can take every electron that the cations have beyond a noble gas."""
    excess = 0
    for number in atoms.numbers:
        nearest = min(_NOBLE_GASES, key=lambda each: abs(number - each))
        anion = chemical_symbols[number] in _ANIONS
        excess += number - (nearest if anion else max(x for x in _NOBLE_GASES if x <= number))
    return excess <= 0


def _anchor_paths(table: dict[str, Any], folder: Path) -> None:
    """Paths in a TOML input are relative to it. Values of a wrong type are refused later."""

    def anchored(path: Any) -> Any:
        return os.path.join(folder, path) if isinstance(path, str) and path else path

    if "warm_start" in table:
        table["warm_start"] = anchored(table["warm_start"])
    if isinstance(table.get("tls"), list):
        table["tls"] = list(map(anchored, table["tls"]))
    if isinstance(table.get("cluster"), dict):
        table["cluster"]["logs"] = anchored(table["cluster"].get("logs"))


def _settings_table(path: Path) -> dict[str, Any] | None:
    """The contents of a TOML input, or None if the file is something else."""
    named_toml = path.suffix.lower() == ".toml"
    try:
        table = tomllib.loads(read_text(path))
    except (InputError, tomllib.TOMLDecodeError) as error:
        if not named_toml:
            return None
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is not valid TOML: {error}") from None
    if not table and not named_toml:
        return None
    known = ["structure", *CHECKS]
    for name in table:
        if name not in known:
            raise InputError(f"{path}: unknown setting '{name}'{suggestion(name, known)}")
    if not isinstance(table.get("structure"), str):
        where = next((f" above [{x}]" for x in table if isinstance(table[x], dict)), "")
        raise InputError(f'{path} must name a structure file{where}, as in structure = "Si.cif"')
    return table
