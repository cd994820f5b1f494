"""The syntax of CIF: data blocks of tags, single values and loops."""

import re
from collections.abc import Iterator

from qsgw_dask.errors import InputError

# Tags are in lower case with "." written as "_". A single value is a column of one.
Block = dict[str, list[str]]

_TOKEN = re.compile(
    r"""^;(?P<field>(?s:.*?))\n;
      | (?P<open>^;)
      | \#.*
      | (?P<quote>['"])(?P<quoted>.*?)(?P=quote)(?=\s|\Z)
      | (?P<bare>\S+)""",
    re.MULTILINE | re.VERBOSE,
)
# Other loops are counted but not kept: a list of reflections can have millions of values.
_KEPT = ("_atom_site_", "_cell_", "_chemical_formula_", "_space_group", "_symmetry_")
_MAX_ROWS = 10_000


def blocks(text: str) -> Iterator[Block]:
    block: Block = {}
    tags: list[str] = []
    values, looping = 0, False
    for word, is_keyword in _tokens(text):
        if not is_keyword:
            if tags and (looping or not values):
                tag = tags[values % len(tags)]
                values += 1
                if tag.startswith(_KEPT):
                    _append(block, tag, word)
            elif tags and tags[0].startswith(_KEPT):
                block[tags[0]][0] += f" {word}"  # a name with spaces and no quotes
            continue
        if not (looping and not values and word.startswith("_")):
            _check_complete(tags, values, looping)
            tags, values, looping = [], 0, word == "loop_"
        if word.startswith("_"):
            tags.append(word)
            if word in block and word.startswith(("_atom_site_fract", "_cell_length")):
                raise InputError(f"{word} appears twice in one data block")
            block.pop(word, None)
        elif word.startswith("data_"):
            yield block
            block = {}
    if tags and not values:
        raise InputError(f"the CIF is truncated: it ends at {tags[-1]}")
    _check_complete(tags, values, looping)
    yield block


def value(block: Block, *tags: str) -> str | None:
    """The first of these tags that has a known value."""
    words = (block[tag][0].strip() for tag in tags if tag in block)
    return next((word for word in words if word not in ("", ".", "?")), None)


def _tokens(text: str) -> Iterator[tuple[str, bool]]:
    """Each word, and whether it is a tag or a reserved word."""
    for match in _TOKEN.finditer(text):
        if match["open"]:
            raise InputError("the CIF is truncated: a text field that opens with ; never closes")
        if word := match["bare"]:
            if word.lower().startswith(("_", "loop_", "data_")):
                yield word.lower().replace(".", "_"), True
            else:
                yield word, False
        elif match.lastgroup:
            yield match["field"] or match["quoted"] or "", False


def _append(block: Block, tag: str, word: str) -> None:
    column = block.setdefault(tag, [])
    column.append(word)
    if len(column) > _MAX_ROWS:
        raise InputError(f"the loop of {tag} has more rows than the limit of {_MAX_ROWS}")


def _check_complete(tags: list[str], values: int, looping: bool) -> None:
    if looping and tags and tags[0].startswith(_KEPT) and values % len(tags):
        raise InputError(f"the CIF is truncated or damaged: the loop of {tags[0]} has a short row")
