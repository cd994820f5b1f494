"""The formats that ASE reads for us, and what its readers would drop from each without a word."""

from typing import NamedTuple


class Format(NamedTuple):
    """The fields are regular expressions that match a file which states such a thing."""

    symmetry: str = ""
    mixture: str = ""
    magnetism: str = ""


_SPIN = r"\bspin\s*[=:]?\s*[-+]?0*\.?0*[1-9]"
_COMPLETE = "traj json db gpw xsf cube gen cfg eon crystal magres v-sim siesta-xv struct struct_out"

READ = dict.fromkeys(_COMPLETE.split(), Format()) | {
    "aims": Format(),
    "aims-output": Format(magnetism=r"^ *spin +collinear"),
    "castep-castep": Format(mixture=r"mixture +fractional", magnetism=r"as spin-polari[sz]ed"),
    "castep-cell": Format(mixture=r"^[^#!\n]*\bmixture\b", magnetism=rf"^[^#!\n]*{_SPIN}"),
    "castep-geom": Format(),
    "castep-md": Format(),
    "dmol-car": Format(symmetry=r"^PBC .*\((?!P1\))"),
    "elk": Format(magnetism=r"^(?: +\S+){3}(?: +-?0\.0*(?= ))* +-?\d*\.?0*[1-9]"),
    "espresso-out": Format(magnetism=r"Starting magnetic structure|total magnetization"),
    "gpaw-out": Format(magnetism=r"Spin-polarized calculation"),
    "proteindatabank": Format(symmetry=r"^CRYST1.{49}(?! *P ?1(?: {2}| *$)) {0,9}[A-Z]|^MTRIX"),
    "res": Format(
        symmetry=r"^SYMM|\A(?!(?s:.*)^LATT +-1\b)",
        mixture=r"^\w+ +\d+(?: +-?\d*\.\d+){3} +(?!1?1(?:\.0*)?(?!\S))[-\d.]",
        magnetism=r"\A(?=.* n - )(?s:.*)^\w+ +\d+(?: +\S+){4} +-?(?:\d*[1-9]|0\.[1-9])",
    ),
    "vasp-out": Format(magnetism=r"ISPIN += +2"),
    "vasp-xml": Format(magnetism=r'name="ISPIN"> *2'),
    "xsd": Format(
        symmetry=r'<SpaceGroup [^>]*\bOperators="[^"]*:',
        mixture=r'\bOccupancy="0|<Atom3d [^>]*\bComponents="[^"]*,',
        magnetism=r'<Atom3d [^>]*Spin="-?0*\.?0*[1-9]',
    ),
}

# Inputs that neither we nor ASE read, by a mark in their text.
NOT_READ = {
    "an ABINIT output": r"^\.Version .* of ABINIT",
    "a SIESTA input": r"^[ \t]*%block +(?:AtomicCoordinatesAndAtomicSpecies|ChemicalSpeciesLabel)",
    "a CP2K input": r"^[ \t]*&FORCE_EVAL",
    "an Elk input": r"^tasks *$",
    "an exciting input": r"<structure [^>]*speciespath",
    "a FLEUR input": r"<fleurInput",
    "an OpenMX input": r"<Atoms\.SpeciesAndCoordinates",
    "a JDFTx input": r"^ion-species |^coords-type ",
    "a Questaal site file": r"^% *site-data",
    "pymatgen's JSON": r'"@module": *"pymatgen',
    "phonopy's YAML": r"^phonopy:",
}
