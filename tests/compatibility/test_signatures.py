"""Programs rely on each line of signatures.txt. Run as a module, this prints the present ones."""

import ast
import dataclasses
import importlib
import inspect
from pathlib import Path

import pytest

from torchgmm.families import ExponentialFamily
from torchgmm.families._family import Family

MODULES = ["", ".families", ".lightning", ".metrics", ".plot", ".sklearn"]


def signature(name, function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return f"{name}{found.replace(parameters=bare, return_annotation=found.empty)}"


def members(kind):
    """What the project gives a class, beyond its base classes' names. A family's are internal."""
    if issubclass(kind, Family):
        return ["log_base", "log_partition", "sample", "statistic"] * (kind is ExponentialFamily)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchgmm")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    inherited = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    fields = (
        {field.name for field in dataclasses.fields(kind)}
        if dataclasses.is_dataclass(kind)
        else set()
    )
    return sorted(names - fields - inherited)


def surface():
    for suffix in MODULES:
        module = importlib.import_module(f"torchgmm{suffix}")
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"torchgmm{suffix}.{name}"
            plain = inspect.ismodule(value) or (
                inspect.isclass(value) and issubclass(value, Warning)
            )
            yield path if plain else signature(path, value)
            for member in members(value) if inspect.isclass(value) else []:
                found = getattr(value, member)
                generated = member.startswith("set_") and member.endswith(
                    "_request"
                )  # by scikit-learn
                if not generated:
                    yield (
                        signature(f"{path}.{member}", found)
                        if inspect.isroutine(found)
                        else f"{path}.{member}"
                    )


def parameters(line):
    """The name, the kind and the default of each, as text."""
    arguments = ast.parse(f"def f{line[line.index('(') :]}: ...").body[0].args
    found = [(a.arg, "only by position") for a in arguments.posonlyargs]
    found += [(a.arg, "by position") for a in arguments.args]
    defaults = [None] * (len(found) - len(arguments.defaults)) + arguments.defaults
    found += [(a.arg, "keyword") for a in arguments.kwonlyargs]
    defaults = [value and ast.unparse(value) for value in defaults + arguments.kw_defaults]
    stars = [(arguments.vararg, "*"), (arguments.kwarg, "**")]
    return [(*pair, default) for pair, default in zip(found, defaults, strict=True)] + [
        (a.arg, kind, None) for a, kind in stars if a
    ]


def honours(now, pinned):
    """Whether `now` is `pinned`, perhaps with keywords added that have defaults."""
    if "(" not in now or "(" not in pinned:
        return now == pinned
    now, pinned = parameters(now), parameters(pinned)
    names = {name for name, *_ in pinned}
    # One that can also go by position must come after the others, and take nothing from *args.
    last = sum(kind.endswith("position") for _, kind, _ in pinned)
    last = len(now) if any(kind == "*" for _, kind, _ in pinned) else last
    added = [
        (name, kind, default)
        for place, (name, kind, default) in enumerate(now)
        if name not in names
        and default is not None
        and (kind == "keyword" or (kind == "by position" and place >= last))
    ]
    return [parameter for parameter in now if parameter not in added] == pinned


def test_the_public_names_and_signatures_are_the_pinned_ones():
    lines = (Path(__file__).parent / "signatures.txt").read_text().splitlines()
    now, pinned = ({line.partition("(")[0]: line for line in each} for each in (surface(), lines))
    assert list(now) == list(pinned)
    assert not [now[name] for name in pinned if not honours(now[name], pinned[name])]


@pytest.mark.parametrize(
    ("now", "accepted"),
    [
        ("f(a, b=1, *, c=(1, 2))", True),
        ("f(a, b=1, new=None, *, c=(1, 2))", True),
        ("f(a, b=1, *, new=0, c=(1, 2))", True),
        ("f(a, new=0, b=1, *, c=(1, 2))", False),
        ("f(a, b=1, *, c=(1, 2), new)", False),
        ("f(a, b=1, *, c=(1, 2), **new)", False),
        ("f(a, b=2, *, c=(1, 2))", False),
        ("f(a=0, b=1, *, c=(1, 2))", False),
        ("f(a, *, b=1, c=(1, 2))", False),
        ("f(a, renamed=1, *, c=(1, 2))", False),
        ("f(a, b=1)", False),
        ("f", False),
    ],
)
def test_only_a_keyword_with_a_default_may_be_added(now, accepted):
    assert honours(now, "f(a, b=1, *, c=(1, 2))") == accepted


if __name__ == "__main__":
    print(*surface(), sep="\n")
