"""What `torchgmm fit` tells the person who ran it."""

from collections.abc import Sequence
from typing import Any

from torchgmm._tables import flag
from torchgmm.lightning import TableDataModule

_MOST = 12  # columns or components that are shown


def of_table(data: TableDataModule) -> str:
    table, n_rows = data._table, data.n_rows + data.n_val
    held_out = f" ({data.n_val:,} held out)" * bool(data.n_val)
    lines = [f"Using {n_rows:,} rows{held_out} of {data.path}: {_listed(data._schema.columns)}."]
    if table.left_out:
        names = [
            name if data.columns else f"{name} ({why})" for name, why in table.left_out.items()
        ]
        lines.append(f"Left out the columns {_listed(names)}. Choose with {flag('columns')}.")
    if data.n_dropped:
        lines.append(f"Left out {data.n_dropped:,} incomplete row{'s' * (data.n_dropped > 1)}.")
    return "\n".join([*lines, *table.notes])


def of_fit(report: dict[str, Any]) -> str:
    status = "Converged" if report["converged"] else "Stopped, not converged,"
    line = f"{status} after {report['n_iter']} epochs. Log-likelihood "
    line += f"{_number(report['log_likelihood'])} per row"
    if total := report.get("total_log_likelihood"):
        line += f", {total:.1f} in all"
    lines = [f"{line}."]
    if "selection" in report:
        kind = report["family"].get("covariance_type", "")
        lines.insert(0, " ".join(f"Chose {report['n_components']} {kind} component(s).".split()))
    if masses := [str(k) for k, on in enumerate(report.get("point_masses", [])) if on]:
        lines.append(
            f"Point masses, on a value that many rows share: component {', '.join(masses)}."
        )
    if "noise_weight" in report:
        lines.append(f"About {report['noise_weight']:.1%} of the rows are noise, component -1.")
    if "inlier_fraction" in report:
        lines.append(f"About {1 - report['inlier_fraction']:.1%} of the rows are outliers.")
    if scores := report["validation"]:
        shown = (f"{name} {_number(value)}" for name, value in scores.items() if name != "loss")
        rows = f" {report['n_held_back']:,} rows" if report.get("n_held_back") else ""
        lines.append(f"Held out{rows}: {', '.join(shown)}.")
    if "means" in report:
        lines += ["", *_components(report), ""]
    return "\n".join(lines)


def _components(report: dict[str, Any]) -> list[str]:
    """Each one's weight and means. A category's code has no meaningful mean."""
    columns = [
        (j, name) for j, name in enumerate(report["columns"]) if name not in report["levels"]
    ]
    rows = [["component", "weight", *(name for _, name in columns[:_MOST])]]
    classes = dict(enumerate(report["classes"]))
    for k, (weight, means) in enumerate(zip(report["weights"], report["means"], strict=True)):
        label = f"{k} {classes[k]}" if k in classes else str(k)
        rows.append([label, f"{weight:.3f}", *(_number(means[j]) for j, _ in columns[:_MOST])])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows[: 1 + 2 * _MOST]]
    cut = len(lines) < len(rows) or len(columns) > _MOST
    return lines + ["The rest is in report.json."] * cut


def _number(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.5g}"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST]) + f" and {len(names) - _MOST:,} more" * (len(names) > _MOST)
