"""A family from its setting, and from what the table says of its columns."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

from torchgmm._checks import one_of
from torchgmm._formats import families
from torchgmm._formats.names import FAMILIES
from torchgmm._tables import flag
from torchgmm._tables.names import find
from torchgmm._tables.schema import Schema
from torchgmm.families import Gaussian, Hurdle, LowRank, Product
from torchgmm.families._any_gaussian import gaussians
from torchgmm.families._family import Family
from torchgmm.families._tabular import Tabular

FamilySetting = str | dict[str, list[str | int]]

_HURDLE = "hurdle_"
_UNNAMED = Product, Hurdle, LowRank  # which other settings give


def lists_columns(spec: Any) -> bool:
    """Whether the setting is a dict from the names of families to their columns."""
    return isinstance(spec, Mapping) and "name" not in spec


def family_from(
    spec: Any,
    covariance_type: str,
    schema: Schema | None,
    dof: float | None = None,
    rank: int | None = None,
) -> Family:
    """From a name, a dict from names to their columns, or what `plain` made of a family."""
    if isinstance(spec, Mapping) and not lists_columns(spec):
        if families.is_custom(spec):
            raise ValueError("The checkpoint is of a family of your own. Pass it as family=...")
        return families.build(dict(spec))
    if dof is not None and "student_t" not in str([*spec] if isinstance(spec, Mapping) else spec):
        raise ValueError("dof is a setting of the family student_t. Leave it out, or use that.")
    if rank is not None and "gaussian" not in str([*spec] if isinstance(spec, Mapping) else spec):
        raise ValueError("rank is a setting of the family gaussian. Leave it out, or use that.")
    offered = {"covariance_type": covariance_type, "dof": dof, "rank": rank}
    columns, levels = (schema.columns, schema.levels) if schema else ([], {})
    if not isinstance(spec, Mapping):
        return _single(spec, offered, columns, levels)
    parts = []
    for name, listed in spec.items():
        at = [_position(column, columns) for column in listed]
        names = [columns[i] for i in at if i < len(columns)]
        parts.append((_single(name, offered, names, levels), at))
    taken = [i for _, at in parts for i in at]
    if stray := [name for i, name in enumerate(columns) if taken.count(i) != 1]:
        raise ValueError(
            f"family must list each column once, and does not list {stray} once. Correct it, or "
            f"choose other {flag('columns')}."
        )
    return Product(parts)


def _position(column: str | int, columns: list[str]) -> int:
    if isinstance(column, int) and str(column) not in columns:
        return column
    if not columns:
        raise ValueError(
            f"family names the column {column!r}, but only a table has names. Give positions."
        )
    try:
        return find([str(column)], columns)[0]
    except ValueError as error:
        raise ValueError(f"In family: among the columns in use, {error}") from None


def _single(
    name: str, offered: dict[str, Any], columns: list[str], levels: dict[str, list[str]]
) -> Family:
    kinds = {_snake_case(k): kind for k, kind in FAMILIES.items() if kind not in _UNNAMED}
    hurdles = [_HURDLE + key for key, kind in kinds.items() if not issubclass(kind, Tabular)]
    name = one_of("family", str(name).replace("lognormal", "log_normal"), [*kinds, *hurdles])
    if name in hurdles:
        return Hurdle(_single(name.removeprefix(_HURDLE), offered, columns, levels))
    kind = kinds[name]
    counts = {column: len(levels[column]) for column in columns if column in levels}
    for column, count in counts.items():
        if count > (kind.most_levels if issubclass(kind, Tabular) else 0):
            raise ValueError(
                f"Column {column!r} holds categories, which a {name} component cannot. Use the "
                "family categorical, or in a mixture give each column its own, as in family: "
                "{gaussian: [a, b], categorical: [c]}."
            )
    if kind is Gaussian:
        return gaussians(offered["covariance_type"], offered["rank"])
    n_levels = list(counts.values()) if counts and len(counts) == len(columns) else None
    offered = offered | {"n_levels": n_levels}
    return kind(**{k: v for k, v in offered.items() if k in inspect.signature(kind).parameters})


def _snake_case(name: str) -> str:
    return re.sub("(?<=.)(?=[A-Z])", "_", name).lower()
