"""The data blocks of a CIF, as gemmi parses them."""

import re
from collections.abc import Iterator
from typing import Any

from gemmi import cif

from qsgw_dask.errors import InputError

# Tags are in lower case with "." written as "_". A single value is a column of one.
Block = dict[str, list[str]]

_KEPT = "_(?:atom_site|cell|chemical_formula|space_group|symmetry)[_.]"
_LAST_TAGS = ("_eof", "_atom_site_aniso", "_atom_type", "_geom")
_DATA_LINES = r"(?:(?! *(?:_|loop_|data_)).*\n)*"
# Slips that people and programs make, and gemmi refuses.
_REPAIRS = (
    (rf"\A{_DATA_LINES}", "data_\n"),  # a title, or no header
    (r"^ *data_.*", "data_"),  # spaces in a header
    (rf"^ *loop_\s+(?:(?!{_KEPT})_\S+\s+)++(?!_){_DATA_LINES}", ""),  # a loop that is not needed
    (rf"^( *(?!{_KEPT})_\S+) +\S.*", r"\1 ?"),  # a value that is not needed
    (r"""^( *_\S+ +)([^\s'"#][^#_\n]* [^#_\n]*)$""", r"\1'\2'"),  # a name without quotes
)


def blocks(text: str) -> Iterator[Block]:
    # Some files end with a mark or an empty loop. Any other tag at the end has lost its values.
    ending = re.search(r"(?<!\S)(_\S+)\s*\Z", text[-200:])
    if ending and not ending[1].lower().startswith(_LAST_TAGS):
        raise InputError(f"the CIF is truncated: it ends at {ending[1]}")
    for parsed in _parse(text):
        block: Block = {}
        for tag, column in _columns(parsed):
            if tag in block and tag.startswith(("_atom_site_fract", "_cell_length")):
                raise InputError(f"{tag} appears twice in one data block")
            block[tag] = [word if cif.is_null(word) else cif.as_string(word) for word in column]
        yield block


def value(block: Block, *tags: str) -> str | None:
    """The first of these tags that has a known value."""
    words = (block[tag][0].strip() for tag in tags if tag in block)
    return next((word for word in words if word not in ("", ".", "?")), None)


def _parse(text: str) -> cif.Document:
    # Outside quotes, CIF allows only ASCII.
    text = re.sub(r"[^\S\n]", " ", text).replace("−", "-")
    text = text.encode("ascii", "backslashreplace").decode() + "\n"
    try:
        return cif.read_string(text, check_level=0)
    except ValueError:
        text = re.sub(r"(?ms)^;(.*?)\n;", _as_quoted, text)
    for slip, repair in _REPAIRS:
        text = re.sub(slip, repair, text, flags=re.IGNORECASE | re.MULTILINE)
    try:
        return cif.read_string(text, check_level=0)
    except ValueError as error:
        line, cause = re.findall(r":(\d+):\S+ (.*)", str(error))[0]
        place = " ".join(" ".join(text.split("\n")[int(line) - 1 :][:2]).split())[:60]
        raise InputError(f"the CIF is truncated or damaged at {place!r}: {cause}") from None


def _as_quoted(field: re.Match[str]) -> str:
    """A text field on one line, where the repairs cannot take its words for tags."""
    return " '{}' ".format(" ".join(field[1].replace("'", "").split()))


def _columns(block: cif.Block) -> Iterator[tuple[str, list[str]]]:
    for item in block:
        pair: Any = item.pair or ("", "")
        tags, words = (item.loop.tags, item.loop.values) if item.loop else (pair[:1], pair[1:])
        for i, tag in enumerate(tags):
            if re.match(_KEPT, tag, re.IGNORECASE) and any(words):
                yield (
                    tag.lower().replace(".", "_").replace("h_m", "h-m").rstrip("_"),
                    words[i :: len(tags)],
                )
