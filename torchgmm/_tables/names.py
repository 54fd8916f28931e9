"""Column names: making them up, finding them, and keeping them from becoming formulas."""

import difflib
import re
import unicodedata
from collections.abc import Container, Sequence

from torchgmm._messages import some
from torchgmm._tables.options import flag, shown

# A spreadsheet may split a line at any of these marks, whichever of them we meant.
_CELL_START = r"(^|[,;\t\r\n])"
_FORMULA = r"""([\s"]*[-=+@＝＋－＠])"""
FORMULA_PATTERN = _CELL_START + _FORMULA
ESCAPED_PATTERN = f"{_CELL_START}'{_FORMULA}"

# What pandas and readr call a row index that has no name.
_INDEX = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__|\.\.\.1")


def default_name(position: int) -> str:
    return f"column_{position + 1}"


def is_index(name: str, position: int) -> bool:
    return (position == 0 and not name) or bool(_INDEX.fullmatch(name))


def escape(text: str) -> str:
    return re.sub(FORMULA_PATTERN, r"\1'\2", text)


def unescape(text: str) -> str:
    return re.sub(ESCAPED_PATTERN, r"\1\2", text)


def unused(name: str, taken: Container[str], suffix: str = "2") -> str:
    """The name, or if another column has it, a longer one."""
    return unused(f"{name}_{suffix}", taken, suffix) if name in taken else name


def _loose(name: str) -> str:
    # numpy.savetxt puts "# " before its header.
    return "_".join(unicodedata.normalize("NFKC", name).casefold().removeprefix("#").split())


def _bare(name: str) -> str:
    return _loose(re.sub(r" \[.*\]$", "", name))


def has(names: Sequence[str], wanted: Sequence[str]) -> bool:
    return set(map(_loose, wanted)) <= {*map(_loose, names), *map(_bare, names)}


def find(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Locate each name exactly, or else regardless of case, spacing, Unicode form and `[unit]`."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    bare: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        bare.setdefault(_bare(name), []).append(position)
        exact.setdefault(name, []).append(position)
        loose.setdefault(_loose(name), []).append(position)

    positions = []
    for name in wanted:
        found = exact.get(name) or loose.get(_loose(name)) or bare.get(_loose(name), [])
        if not found:
            nearest = difflib.get_close_matches(name, names, n=3)
            guess = f" Did you mean {' or '.join(map(shown, nearest))}?" if nearest else ""
            raise ValueError(
                f"there is no column {shown(name)}.{guess} It has {some(names, 20, shown)}."
            )
        if len(found) > 1:
            raise ValueError(
                f"columns {found[0] + 1} and {found[1] + 1} are both named {shown(name)}. "
                f"Rename one, or choose others with {flag('columns')}."
            )
        positions += found
    return positions
