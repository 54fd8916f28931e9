"""The settings of a model's fit, as plain values and tensors."""

from typing import Any

from torchgmm import _tree
from torchgmm._fit.settings import Settings
from torchgmm._formats.plain import plain
from torchgmm._methods.registry import METHODS
from torchgmm._tree import Tensors
from torchgmm.families._prior import Prior


def store(settings: Settings | None) -> tuple[dict[str, Any] | None, Tensors]:
    if settings is None:
        return None, {}
    values = {
        "method": settings.method._name,
        "options": settings.method,
        "max_iter": settings.max_iter,
        "tol": settings.tol,
        "given": settings.given,
    }
    tensors = {"n_rows": settings.n_rows, "unused": settings.unused, "frozen": settings.frozen}
    return plain(values), _tree.flatten(tensors)


def restore(values: dict[str, Any] | None, tensors: Tensors) -> Settings | None:
    if values is None:
        return None
    options = {k: Prior(**v) if isinstance(v, dict) else v for k, v in values["options"].items()}
    frozen = {name.partition(".")[2]: tensors[name] for name in tensors if "." in name}
    return Settings(
        METHODS[values["method"]](**options),
        values["max_iter"],
        values["tol"],
        dict(values["given"]),
        tensors["n_rows"],
        frozen,
        tensors["unused"],
    )
