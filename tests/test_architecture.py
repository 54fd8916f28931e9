"""The rules of docs/architecture.md that can be read off the source."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import torchgmm
from torchgmm._methods.registry import METHODS

ROOT = Path(torchgmm.__file__).parent
# Each may import itself and those before it. "" is the package's own `__init__`.
LEVELS = [
    *(
        "_checks",
        "_files",
        "_tree",
        "_devices",
        "_memory",
        "_random",
        "_processes",
        "_math",
        "_messages",
        "_categories",
        "_vocabulary",
        "families",
    ),
    *(
        "_distribution",
        "_passes",
        "_methods",
        "_fit",
        "_inputs",
        "_formats",
        "_modules",
        "_selection",
        "_bootstrap",
        "_classifier",
        "_loading",
        "",
    ),
    *("_tables", "_settings", "metrics", "plot", "sklearn", "lightning", "_cli", "__main__"),
]
PATHS = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
NODES = {module: list(ast.walk(ast.parse(path.read_text()))) for module, path in PATHS.items()}


def level(module):
    if module == "torchgmm._formats.migrations":  # which any class that is pickled may need
        return LEVELS.index("families")
    return LEVELS.index([*module.split("."), ""][1])


def imports(module):
    """Of the package's own modules, also inside functions and for type checkers."""
    package = module if PATHS[module].name == "__init__.py" else module.rpartition(".")[0]
    for node in NODES[module]:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in PATHS)
        elif isinstance(node, ast.ImportFrom):
            base = [package.rsplit(".", node.level - 1)[0]] if node.level else []
            source = ".".join(filter(None, [*base, node.module]))
            for alias in node.names if source in PATHS else ():
                yield name if (name := f"{source}.{alias.name}") in PATHS else source


def types_tested(module):
    """The names that `isinstance`, `issubclass`, `type(...) is` and `match` are asked about."""
    for node in NODES[module]:
        asked = None
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            asked = node.args[1]
        elif isinstance(node, ast.Compare) and ast.unparse(node).startswith("type("):
            asked = node
        elif isinstance(node, ast.MatchClass):
            asked = node.cls
        if asked is not None:
            yield from re.findall(r"\w+", ast.unparse(asked))


def test_imports_go_one_way():
    upward = [(a, b) for a in PATHS for b in imports(a) if level(b) > level(a)]
    assert not upward


def test_imports_have_no_cycle():
    graph = {module: set(imports(module)) for module in PATHS}
    assert "torchgmm._passes.cpu.launch" in graph["torchgmm._passes.cpu.kernel"]
    graphlib.TopologicalSorter(graph).prepare()


def test_only_families_and_kernels_test_for_a_gaussian_or_read_its_factor():
    for module in PATHS:
        if module.startswith(("torchgmm.families", "torchgmm._passes.cpu", "torchgmm._passes.gpu")):
            continue
        assert "Gaussian" not in types_tested(module), module
        names = [getattr(node, "attr", getattr(node, "value", None)) for node in NODES[module]]
        assert "factor" not in names, module


def test_nothing_tests_the_type_of_a_method():
    methods = {kind.__name__ for kind in METHODS.values()}
    for module in PATHS:
        assert not methods & set(types_tested(module)), module


def test_no_two_classes_share_a_name():
    twins = "torchgmm.sklearn._gaussian", "torchgmm.lightning.pytorch"
    ours = [module for module in PATHS if module not in twins]
    names = Counter(n.name for m in ours for n in NODES[m] if isinstance(n, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1 and not name.startswith("_")]
