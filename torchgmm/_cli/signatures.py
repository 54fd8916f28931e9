"""The settings of the classes that `fit` makes, read from source that is slow to import."""

import ast
import functools
import importlib.util
import inspect
import operator
from pathlib import Path
from typing import Any, NamedTuple

from torchgmm._settings.families import FamilySetting
from torchgmm._settings.methods import with_method_options
from torchgmm._tables.rows import TableRows

MODELS = ("MixtureModule", "DensityRegressor")

_SOURCES = {
    "MixtureModule": ("torchgmm", "lightning/_mixture.py", "MixtureMixin"),
    "DensityRegressor": ("torchgmm", "lightning/_regressor.py", "RegressorMixin"),
    "Trainer": ("pytorch_lightning", "trainer/trainer.py", "Trainer"),
}
_PLAIN: dict[str, Any] = {"int": int, "float": float, "bool": bool, "str": str, "None": type(None)}
_PLAIN |= {"AnyMethod": str, "AnyFamily": FamilySetting, "OneFamily": str}


class Setting(NamedTuple):
    type: Any  # `Any` unless it is made of plain ones
    default: Any  # None if it has none


@functools.cache
def settings_of(kind: str) -> dict[str, Setting]:
    if kind == "TableDataModule":
        return _inspected(TableRows)
    package, file, name = _SOURCES[kind]
    spec = importlib.util.find_spec(package)
    assert spec is not None
    module = ast.parse((Path(str(spec.origin)).parent / file).read_bytes())
    owner = next(n for n in module.body if isinstance(n, ast.ClassDef) and n.name == name)
    given = next(
        n for n in owner.body if isinstance(n, ast.FunctionDef) and n.name == "__init__"
    ).args
    defaults = [
        *[None] * (len(given.args) - 1 - len(given.defaults)),
        *given.defaults,
        *given.kw_defaults,
    ]
    found = {
        argument.arg: Setting(_type(argument.annotation), _default(default))
        for argument, default in zip([*given.args[1:], *given.kwonlyargs], defaults, strict=True)
    }
    if given.kwarg is not None:
        found |= _inspected(with_method_options(before="last")(lambda *, last: None))
        del found["last"]
    return found


def _inspected(function: Any) -> dict[str, Setting]:
    parameters = inspect.signature(function).parameters.values()
    return {
        p.name: Setting(p.annotation, None if p.default is p.empty else p.default)
        for p in parameters
    }


def _type(annotation: ast.expr | None) -> Any:
    names = ast.unparse(annotation).split(" | ") if annotation else ["Any"]
    if {*names} - _PLAIN.keys():
        return Any
    return functools.reduce(operator.or_, map(_PLAIN.get, names))


def _default(value: ast.expr | None) -> Any:
    return ast.literal_eval(value) if isinstance(value, ast.Constant | ast.UnaryOp) else None
