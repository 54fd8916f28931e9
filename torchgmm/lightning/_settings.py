"""Methods and families as the plain values that YAML and checkpoints hold, and back."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import torch

from torchgmm import families
from torchgmm._checks import one_of
from torchgmm._fit.plan import as_method
from torchgmm._methods.method import Method
from torchgmm._modules import loading, saving
from torchgmm._tables import flag
from torchgmm._tables.names import find
from torchgmm.families._family import Family
from torchgmm.families._prior import Prior
from torchgmm.lightning._data import Schema

FAMILIES = ("gaussian", "bernoulli", "categorical", "poisson")
_OWNERS = {"prior": "em", "partial": "l2e", "smoothing": "l2e", "trim": "l2e", "lr": "gradient"}


def plain(value: Any) -> Any:
    """Arrays as lists, and priors and families as dicts."""
    if isinstance(value, Family):
        return saving.describe(value)
    if isinstance(value, Prior):
        value = vars(value)
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def spell_out(method: str | Method) -> dict[str, Any]:
    """The settings that stand for a method."""
    if not isinstance(method, Method):
        return {"method": method}
    if getattr(method, "batch_size", None) is not None:
        raise ValueError("Under a Trainer, the batches are the loader's. Set batch_size there.")
    options = {name: value for name, value in vars(method).items() if name in _OWNERS}
    return {"method": type(method).__name__.lower(), **options}


def method_from(settings: Mapping[str, Any]) -> Method:
    kind = type(as_method(settings["method"]))
    options = {name: settings[name] for name in _OWNERS if settings[name] is not None}
    for name in options:
        if _OWNERS[name] != settings["method"]:
            raise ValueError(
                f"{name} is a setting of method {_OWNERS[name]!r}, and this is "
                f"{settings['method']!r}. Leave it out, or change the method."
            )
    if isinstance(prior := options.get("prior"), Mapping):
        for name in prior:
            one_of("Each key of prior", name, [field.name for field in fields(Prior)])
        arrays = {
            k: torch.tensor(v, dtype=torch.float64) for k, v in prior.items() if type(v) is list
        }
        options["prior"] = Prior(**{**prior, **arrays})
    return kind(**options)


def family_from(spec: Any, covariance_type: str, schema: Schema | None) -> Family:
    """From a name, a dict from names to their columns, or what `plain` made of a family."""
    if isinstance(spec, Mapping) and "name" in spec:
        if "custom" in str(spec):
            raise ValueError("The checkpoint is of a family of your own. Pass it as family=...")
        return loading._family(spec)
    columns, levels = (schema.columns, schema.levels) if schema else ([], {})
    if not isinstance(spec, Mapping):
        return _single(spec, covariance_type, columns, levels)
    parts = []
    for name, listed in spec.items():
        at = [_position(column, columns) for column in listed]
        names = [columns[i] for i in at if i < len(columns)]
        parts.append((_single(name, covariance_type, names, levels), at))
    taken = [i for _, at in parts for i in at]
    if stray := [name for i, name in enumerate(columns) if taken.count(i) != 1]:
        raise ValueError(
            f"family must list each column once, and does not list {stray} once. Correct it, or "
            f"choose other {flag('columns')}."
        )
    return families.Product(parts)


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
    name: str, covariance_type: str, columns: list[str], levels: dict[str, list[str]]
) -> Family:
    one_of("family", name, FAMILIES)
    counts = [len(levels[column]) for column in columns if column in levels]
    if name == "categorical":
        return families.Categorical(counts if counts and len(counts) == len(columns) else None)
    for column in columns:
        if column in levels and not (name == "bernoulli" and len(levels[column]) <= 2):
            raise ValueError(
                f"Column {column!r} holds categories, which a {name} component cannot. Give each "
                "column its family, as in family: {gaussian: [a, b], categorical: [c]}."
            )
    if name == "gaussian":
        return families.Gaussian(covariance_type)
    return families.Bernoulli() if name == "bernoulli" else families.Poisson()
