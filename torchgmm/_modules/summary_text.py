"""A model's summary laid out in cells, for a terminal or a page."""

import math
import unicodedata
from typing import Any

from torchgmm._messages import counted, printable

Facts = dict[str, Any]
Grid = list[list[str]]  # the first row and the first column are headings

_WIDTH = 100
_MOST_GROUPS, _MOST_COLUMNS, _MOST_LEVELS = 10, 40, 12  # that are printed


def as_text(facts: Facts) -> str:
    if "groups" not in facts:
        lines = [f"{facts['family']}, {counted(facts['n_components'], 'component')}"]
        lines += filter(None, [", ".join(f"{k} {v}" for k, v in figures(facts).items())])
        return "\n".join([*lines, "", aligned(component_grid(facts, _MOST_COLUMNS))])
    n_groups = len(facts["groups"])
    lines = [f"{facts['family']}, {counted(n_groups, 'group')}", ""]
    lines.append(aligned(group_grid(facts, _MOST_GROUPS, _MOST_COLUMNS), keys=2))
    if n_groups > _MOST_GROUPS:
        lines.append(f"... and {n_groups - _MOST_GROUPS:,} more.")
    return "\n".join(lines)


def figures(facts: Facts) -> dict[str, str]:
    """Of the whole model, as far as they are known."""
    states = ["not converged"] * (facts["converged"] is False)
    states += ["regularized"] * bool(facts["regularized"])
    formats = {
        "rows": _count(facts["n_rows"]),
        "log-likelihood per row": _fixed(facts["log_likelihood"], 4),
        "BIC": _fixed(facts["bic"], 1),
        "certainty": _percent(facts["certainty"]),
        "fit": "degenerate" if facts["degenerate"] else " and ".join(states),
    }
    return {name: text for name, text in formats.items() if text}


def component_grid(facts: Facts, most_columns: int | None = None) -> Grid:
    """A column for each component."""
    each = facts["components"]
    lines = _lines(each, most_columns)
    grid = [["component", *map(title, each)], *([name, *cells] for name, cells in lines)]
    if noise := facts["noise"]:
        sizes = dict(_sizes([noise])) | {"component": ["noise"]}
        grid = [[*row, *(sizes.get(row[0], [""]) if i < 4 else [""])] for i, row in enumerate(grid)]
    return grid


def group_grid(facts: Facts, most: int | None = None, most_columns: int | None = None) -> Grid:
    """A row for each component of each group."""
    groups = list(facts["groups"].items())[:most]
    keys = [
        ["" if i else name, title(each)]
        for name, group in groups
        for i, each in enumerate(group["components"])
    ]
    each = [component for _, group in groups for component in group["components"]]
    lines = _lines(each, most_columns, indent=False)
    if any(group["noise"] for _, group in groups):
        noise = (_percent(g["noise"]["weight"]) for _, g in groups for _ in g["components"])
        lines.append(
            ("noise", [text if key[0] else "" for key, text in zip(keys, noise, strict=True)])
        )
    rows = [[*key, *(cells[i] for _, cells in lines)] for i, key in enumerate(keys)]
    return [["group", "component", *(name for name, _ in lines)], *rows]


def title(component: Facts) -> str:
    number, name = component["component"], component["name"]
    return str(number) if name is None else f"{number}: {name}"


def _sizes(each: list[Facts]) -> list[tuple[str, list[str]]]:
    ways = (
        ("share", "weight", _percent),
        ("rows", "rows", _count),
        ("certainty", "certainty", _percent),
    )
    lines = [(name, [show(one[key]) for one in each]) for name, key, show in ways]
    return [(name, cells) for name, cells in lines if any(cells)]


def _lines(
    each: list[Facts], most_columns: int | None, indent: bool = True
) -> list[tuple[str, list[str]]]:
    """A heading and a cell for each component: of its size, and then of each column or level."""
    lines, names, blank = _sizes(each), list(each[0]["columns"]), [""] * len(each)
    for name in names[:most_columns]:
        found = [one["columns"][name] for one in each]
        if "mean" in found[0]:
            lines.append((name, _means(found)))
            continue
        tables = [one["probabilities"] for one in found]
        peaks = {level: max(table[level] for table in tables) for level in tables[0]}
        shown = set(sorted(peaks, key=peaks.__getitem__, reverse=True)[:_MOST_LEVELS])
        lines += [(name, blank)] * indent
        start = "  " if indent else f"{name}: "
        for level in filter(shown.__contains__, peaks):
            lines.append((start + level, [_percent(table[level]) for table in tables]))
        if rest := peaks.keys() - shown:
            others = [_percent(sum(table[level] for level in rest)) for table in tables]
            lines.append((f"{start}{len(rest):,} others", others))
    if most_columns and names[most_columns:]:
        lines.append((f"... {len(names) - most_columns:,} more", blank))
    return lines


def _means(found: list[Facts]) -> list[str]:
    """To the precision that a typical spread warrants."""
    sizes = sorted(one["sd"] or abs(one["mean"] or 0) for one in found)
    typical = max(sizes[len(sizes) // 2], 1e-4 * max(abs(one["mean"] or 0) for one in found)) or 1
    digits = 1 - math.floor(math.log10(typical))

    def show(value: float | None) -> str:
        if value is None:
            return "?"
        return _fixed(value, max(digits, 0)) if -7 < digits < 7 else f"{value:.3g}"

    def cell(one: Facts) -> str:
        spread, mass = f"{show(one['mean'])} ± {show(one['sd'])}", one.get("point_mass")
        if mass is None:
            return spread
        most = f"{mass['share']:.0%} at {mass['value']:z,g}"
        return most if mass["share"] >= 0.95 else f"{spread} ({most})"

    return list(map(cell, found))


def _fixed(value: float | None, digits: int) -> str:
    return "" if value is None else f"{value:z,.{digits}f}"


def _count(value: float | None) -> str:
    return _fixed(value, 1).removesuffix(".0")


def _percent(value: float | None) -> str:
    return "" if value is None else f"{value:.1%}"


def aligned(grid: Grid, keys: int = 1) -> str:
    """In several blocks if it is wide, each with the first `keys` columns."""
    grid = [[printable(cell) for cell in row] for row in grid]
    widths = [max(map(_width, cells)) for cells in zip(*grid, strict=True)]
    blocks: list[list[int]] = []
    for j in range(keys, len(widths)):
        if not blocks or sum(widths[i] + 2 for i in (*blocks[-1], j)) > _WIDTH:
            blocks.append(list(range(keys)))
        blocks[-1].append(j)

    def padded(row: list[str], j: int) -> str:
        room = " " * (widths[j] - _width(row[j]))
        return row[j] + room if j < keys else room + row[j]

    return "\n\n".join(
        "\n".join("  ".join(padded(row, j) for j in block).rstrip() for row in grid)
        for block in blocks
    )


def _width(text: str) -> int:
    return sum(
        (unicodedata.east_asian_width(c) in "WF") + (not unicodedata.combining(c)) for c in text
    )
