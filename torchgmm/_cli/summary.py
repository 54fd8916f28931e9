"""What `torchgmm fit` tells the person who ran it, on the terminal and on the page."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from torchgmm._messages import counted, some
from torchgmm._modules.summary_text import Grid, aligned, as_text
from torchgmm._selection.comparison import winners
from torchgmm._tables.rows import TableRows

_MOST, _CANDIDATES = 12, 5  # that are shown
_REGULARIZED = "Regularized where the rows do not determine a variance"


def of_table(data: TableRows) -> list[str]:
    schema, n_rows = data._schema, data.n_rows + data.n_val
    held_out = f" ({data.n_val:,} held out)" * bool(data.n_val)
    lines = [f"Using {n_rows:,} rows{held_out} of {data.path}: {listed(schema.columns)}."]
    if schema.group_names:
        lines.append(f"They are in {counted(len(schema.group_names), 'group')}, by {data.groups}.")
    return lines + data._omissions()


def of_fit(report: dict[str, Any]) -> str:
    lines = outcome(report)
    if "summary" in report:
        lines += ["", as_text(report["summary"]), ""]
    if "selection" in report:
        lines.append(choice(report))
        lines += [""] if report["groups"] else ["", aligned(runners_up(report)), ""]
    return "\n".join(lines)


def outcome(report: dict[str, Any]) -> list[str]:
    lines = _of_groups(report) if report["groups"] else _of_one(report)
    if scores := report["validation"]:
        shown = (f"{name} {_number(value)}" for name, value in scores.items() if name != "loss")
        rows = f" {report['n_held_back']:,} rows" if report.get("n_held_back") else ""
        lines.append(f"Held out{rows}: {', '.join(shown)}.")
    if report.get("family_chosen"):
        lines.insert(0, f"Chose the family {report['family_name']} from the targets.")
    if baselines := report.get("baselines"):
        lines.append(
            f"On those rows a linear model has an NLL of {_number(baselines['linear'])}, and a "
            f"mixture with no inputs {_number(baselines['no_inputs'])}. Lower is better."
        )
    for name, shares in (report.get("calibration") or {}).items():
        if shares:
            covered = ", ".join(f"{100 * (share or 0):.1f}%" for share in shares.values())
            lines.append(f"The central {', '.join(shares)} of {name} cover {covered}.")
    return lines


def _of_groups(report: dict[str, Any]) -> list[str]:
    line = f"Converged in {sum(report['converged']):,} of {len(report['converged']):,} groups."
    lines = [f"{line} Log-likelihood {report['total_log_likelihood']:.1f} in all."]
    if n_regularized := sum(report.get("regularized", ())):
        lines.append(f"{_REGULARIZED}, in {counted(n_regularized, 'group')}.")
    failed = [k for k, bad in zip(report["group_names"], report["degenerate"], strict=True) if bad]
    return lines + [f"Degenerate, and not to be trusted: {listed(failed)}."] * bool(failed)


def _of_one(report: dict[str, Any]) -> list[str]:
    status = "Converged" if report["converged"] else "Stopped, not converged,"
    line = f"{status} after {report['n_iter']} epochs. Log-likelihood "
    line += f"{_number(report['log_likelihood'])} per row"
    if total := report.get("total_log_likelihood"):
        line += f", {total:.1f} in all"
    lines = [f"{line}."]
    if report.get("regularized"):
        lines.append(f"{_REGULARIZED}.")
    if masses := [str(k) for k, on in enumerate(report.get("point_masses", [])) if on]:
        lines.append(
            f"Point masses, on a value that many rows share: component {', '.join(masses)}."
        )
    if "noise_weight" in report:
        lines.append(f"About {report['noise_weight']:.1%} of the rows are noise, component -1.")
    if "inlier_fraction" in report:
        lines.append(f"About {1 - report['inlier_fraction']:.1%} of the rows are outliers.")
    return lines


def choice(report: dict[str, Any]) -> str:
    table, by = report["selection"], _criterion(report)
    if not report["groups"]:
        kind = f" {table[0]['covariance_type']}" * bool(table[0]["covariance_type"])
        chosen = counted(table[0]["n_components"], f"{kind} component".lstrip())
        return f"Chose {chosen}, of {len(table)} candidates, by {by}."
    sizes = sorted(Counter(row["n_components"] for row in winners(table)).items())
    each = (f"{counted(size, 'component')} for {counted(n, 'group')}" for size, n in sizes)
    return f"Chose by {by}: {', '.join(each)}."


def runners_up(report: dict[str, Any]) -> Grid:
    """The winner, and the next that are not degenerate."""
    key, digits = report["criterion"], 4 if report["criterion"] == "heldout" else 1
    rows = [row for row in report["selection"] if not row["degenerate"] and row[key] is not None]
    grid = [["components", "type", _criterion(report), "behind by"]]
    for row in rows[:_CANDIDATES]:
        behind = "" if row is rows[0] else f"{abs(row[key] - rows[0][key]):,.{digits}f}"
        size, kind = str(row["n_components"]), row["covariance_type"] or ""
        grid.append([size, kind, f"{row[key]:,.{digits}f}", behind])
    typed = any(row["covariance_type"] for row in rows)
    return grid if typed else [[row[0], *row[2:]] for row in grid]


def _criterion(report: dict[str, Any]) -> str:
    name = report["criterion"]
    return "held-out log-likelihood" if name == "heldout" else name.upper()


def _number(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.5g}"


def listed(names: Sequence[str]) -> str:
    return some(names, _MOST, str)
