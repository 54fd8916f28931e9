"""The options of every method, as settings of a module. Each is a field of a method's class."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterator, Mapping
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

import torch

from torchgmm._checks import one_of
from torchgmm._formats.plain import plain
from torchgmm._methods.method import NOT_UNDER_TRAINER, Method
from torchgmm._methods.registry import METHODS, as_method

F = TypeVar("F", bound=Callable[..., Any])
_Arguments = dict[str, float | list[float] | list[list[float]] | None]  # of a class such as Prior


def _fields(kind: type[Method]) -> dict[str, dataclasses.Field]:
    return {f.name: f for f in dataclasses.fields(kind) if NOT_UNDER_TRAINER not in f.metadata}


def _owners() -> dict[str, list[type[Method]]]:
    """Each option, and the methods that have it."""
    owners: dict[str, list[type[Method]]] = {}
    for kind in METHODS.values():
        for name in _fields(kind):
            owners.setdefault(name, []).append(kind)
    return owners


def _alternatives(field: dataclasses.Field) -> tuple[Any, ...]:
    return get_args(field.type) if get_origin(field.type) in (Union, UnionType) else (field.type,)


def _plain_types(field: dataclasses.Field) -> Iterator[Any]:
    """What the YAML parser is shown, so that no value can name an import."""
    for hint in _alternatives(field):
        if get_origin(hint) is Literal:
            yield from map(type, get_args(hint))
        else:
            yield _Arguments if dataclasses.is_dataclass(hint) else hint


def with_method_options(before: str) -> Callable[[F], F]:
    """Show a function's `**options` as a keyword for each option, to `help` and to the parser."""

    def decorate(function: F) -> F:
        signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        listed = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        for name, owners in _owners().items():
            hints = [hint for kind in owners for hint in _plain_types(_fields(kind)[name])]
            hint = functools.reduce(operator.or_, hints) | None
            place = [p.name for p in listed].index(before)
            listed.insert(place, inspect.Parameter(name, keyword, default=None, annotation=hint))
        function.__signature__ = signature.replace(parameters=listed)  # type: ignore[attr-defined]
        return function

    return decorate


def spell_out(method: str | Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that stand for a method: its name and every option, None unless it is given."""
    settings = dict.fromkeys(_owners())
    if unknown := [name for name in options if name not in settings]:
        raise TypeError(f"Got an unexpected keyword argument {unknown[0]!r}. Check its spelling.")
    if not isinstance(method, Method):
        return {"method": method, **settings, **options}
    if type(method) not in METHODS.values():
        raise ValueError(
            f"A checkpoint holds no code, so it cannot name {type(method).__name__}. Use one of "
            f"{', '.join(kind.__name__ for kind in METHODS.values())}, or call a model's fit."
        )
    for field in dataclasses.fields(method):
        if NOT_UNDER_TRAINER in field.metadata and getattr(method, field.name) != field.default:
            raise ValueError(f"Under a Trainer, {field.metadata[NOT_UNDER_TRAINER]}")
    own = {name: getattr(method, name) for name in _fields(type(method))}
    return {"method": method._name, **settings, **options, **own}


def options_of(method: Method, settings: Mapping[str, Any]) -> dict[str, Any]:
    """What each option of such a method comes to, also in settings from before it was added."""
    return {
        name: plain(field.default) if settings.get(name) is None else settings[name]
        for name, field in _fields(type(method)).items()
    }


def method_from(settings: Mapping[str, Any]) -> Method:
    kind, options = type(as_method(settings["method"])), {}
    for name, owners in _owners().items():
        if settings.get(name) is None:
            continue
        if kind not in owners:
            raise ValueError(
                f"{name} is a setting of method {' or '.join(repr(o._name) for o in owners)}, and "
                f"this is {kind._name!r}. Leave it out, or change the method."
            )
        options[name] = _option(_fields(kind)[name], settings[name])
    return kind(**options)


def _option(field: dataclasses.Field, value: Any) -> Any:
    """A dict stands for the arguments of the class that the option takes."""
    kind: Any = next(filter(dataclasses.is_dataclass, _alternatives(field)), None)
    if kind is None or not isinstance(value, Mapping):
        return value
    for name in value:
        one_of(f"Each key of {field.name}", name, [f.name for f in dataclasses.fields(kind)])
    arrays = {k: torch.tensor(v, dtype=torch.float64) for k, v in value.items() if type(v) is list}
    return kind(**{**value, **arrays})
