"""`report.html`: a run on one page that needs no other file, and no manual."""

import base64
import io
import shlex
import warnings
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from torchgmm import __version__
from torchgmm._cli import summary
from torchgmm._messages import counted
from torchgmm._modules.summary_text import Grid, component_grid, group_grid

_MOST_GROUPS, _MOST_COLUMNS = 500, 200
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.table { overflow: auto; max-height: 42rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; text-align: right; white-space: pre; border-bottom: 1px solid #eee }
tbody th, thead th:first-child { text-align: left }
tbody th { font-weight: normal }
thead th { position: sticky; top: 0; background: #fff; box-shadow: 0 1px #888 }
.warnings { background: #fff6dd; border-left: 4px solid #d99a00; padding: .6rem 1rem .6rem 2rem }
.note, figcaption { color: #555; font-size: .9rem }
figure { margin: 1rem 0 }
img { max-width: 100% }
pre { background: #f5f5f5; padding: .8rem; white-space: pre-wrap }
"""
_KEY = (
    "Share is the part of all rows that the model gives to a component. Rows counts those that are "
    "likeliest in it, and certainty is how sure of them the model is on average: near 100%, the "
    "components hardly overlap. A measurement shows its mean ± its standard deviation within the "
    "component, or the share of its rows that have one value. A category shows how often each of "
    "its levels occurs there."
)
_CHOICE = (
    "The criterion rewards a close fit and penalizes a complex model. For BIC, a candidate that is "
    "behind by less than about 2 is as good as the first, and by more than 10 clearly worse. The "
    "type says what shapes the components may have: any (full), one for all (tied), upright "
    "(diag), round (spherical), or as in mclust's three-letter codes."
)
_CAPTIONS = {
    "fit.png": "The rows, coloured by their likeliest component, in the columns that separate the "
    "components best. Curves and bars are the model's, and rings lie at one and two standard "
    "deviations. A cross marks a row that the model finds rarer than one in a thousand.",
    "head.png": "What the model predicts, against what was observed.",
    "selection.png": "The candidates that were compared.",
    "convergence.png": "The fit's progress, which was stopped before the curve was flat.",
}


def page(
    facts: dict[str, Any],
    about_table: list[str],
    messages: list[str],
    pictures: dict[str, Figure],
    folder: Path,
    config: str,
) -> str:
    title = _title(facts)
    head = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>",
        _tag("h1", title),
    ]
    body = [
        _tag("p", _introduction(facts)),
        *(["<h2>Warnings</h2>", _list(messages, "warnings")] if messages else []),
        *_findings(facts, pictures),
        "<h2>The data</h2>",
        _list(about_table),
        "<h2>The fit</h2>",
        _list(summary.outcome(facts)),
        *(() if facts["converged"] else _picture(pictures, "convergence.png")),
        *_repeating(facts, folder, config),
    ]
    return "\n".join([*head, *body, "</html>\n"])


def _title(facts: dict[str, Any]) -> str:
    file = Path(facts["path"]).name
    if "summary" not in facts:
        return f"The distribution of {', '.join(facts['targets'])} in {file}"
    if facts["groups"]:
        return f"Clusters within each {facts['groups']} of {file}"
    return f"{counted(facts['summary']['n_components'], 'cluster')} in {file}"


def _introduction(facts: dict[str, Any]) -> str:
    rows, columns = counted(facts["n_rows"], "row"), summary.listed(facts["columns"])
    if "summary" not in facts:
        return (
            f"A neural network was trained on {rows} to predict a whole distribution, and not only "
            f"a best guess, from {columns}."
        )
    each = f" Each of the {len(facts['group_names'] or ()):,} groups has a model of its own."
    return (
        f"A mixture model was fitted to {rows}, by {columns}. It describes them as a blend of "
        "clusters, called components, and gives each row a probability of belonging to each."
    ) + each * bool(facts["groups"])


def _findings(facts: dict[str, Any], pictures: dict[str, Figure]) -> Iterator[str]:
    if "summary" not in facts:
        yield "<h2>The predictions</h2>"
        yield from _picture(pictures, "fit.png", "head.png")
        return
    found = facts["summary"]
    yield "<h2>The clusters</h2>"
    if "groups" in found:
        yield _table(group_grid(found, _MOST_GROUPS, _MOST_COLUMNS), keys=2)
        if len(found["groups"]) > _MOST_GROUPS:
            yield _tag("p", f"These are the first {_MOST_GROUPS} groups. All are in report.json.")
    else:
        yield _table(component_grid(found, _MOST_COLUMNS))
    yield _tag("p", _KEY, "note")
    yield from _picture(pictures, "fit.png")
    if "selection" in facts:
        yield "<h2>How the model was chosen</h2>"
        yield _tag("p", summary.choice(facts))
        if not facts["groups"]:
            yield _table(summary.runners_up(facts))
        yield _tag("p", _CHOICE, "note")
        yield from _picture(pictures, "selection.png")


def _repeating(facts: dict[str, Any], folder: Path, config: str) -> Iterator[str]:
    run, table = shlex.quote(str(folder)), shlex.quote(facts["path"])
    joined = f", beside its {facts['id']}" if facts["id"] else ", in the table's order"
    yield "<h2>How to repeat it</h2>"
    yield _tag("p", f"With torchgmm {__version__}, this fits the same model again:")
    yield _tag(
        "pre", f"torchgmm fit --config {shlex.quote(str(folder / 'config.yaml'))} --out again"
    )
    yield _tag("p", f"And this writes the model's answer for each row{joined}:")
    yield _tag("pre", f"torchgmm predict --model {run} --data.path {table} --out rows.csv")
    yield f"<details><summary>The settings in config.yaml</summary>{_tag('pre', config)}</details>"


def _tag(name: str, text: str, kind: str | None = None) -> str:
    """Every word of the user's passes through here, and so stays text."""
    opening = name if kind is None else f'{name} class="{kind}"'
    return f"<{opening}>{escape(text)}</{name}>"


def _list(items: Iterable[str], kind: str = "facts") -> str:
    return f'<ul class="{kind}">{"".join(_tag("li", item) for item in items)}</ul>'


def _table(grid: Grid, keys: int = 1) -> str:
    def row(cells: list[str], n_headings: int) -> str:
        tags = (_tag("th" if j < n_headings else "td", cell) for j, cell in enumerate(cells))
        return f"<tr>{''.join(tags)}</tr>\n"

    head, body = row(grid[0], len(grid[0])), "".join(row(cells, keys) for cells in grid[1:])
    return f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _picture(pictures: dict[str, Figure], name: str, caption: str | None = None) -> Iterator[str]:
    """As SVG, whose names the browser sets in its own fonts, in whatever script they are."""
    if name not in pictures:
        return
    drawn = io.BytesIO()
    words = f"{_CAPTIONS[caption or name]} {pictures[name].get_label()}".strip()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        pictures[name].savefig(drawn, format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(drawn.getvalue()).decode()
    yield f'<figure><img src="{source}" alt="{escape(words)}">{_tag("figcaption", words)}</figure>'
