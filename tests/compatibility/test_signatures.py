"""Programs rely on each line of signatures.txt. Run as a module, this prints the present ones."""

import dataclasses
import importlib
import inspect
from pathlib import Path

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


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert list(surface()) == (Path(__file__).parent / "signatures.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*surface(), sep="\n")
