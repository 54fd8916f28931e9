"""The manual's code runs, and its links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import torchgmm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
@pytest.mark.filterwarnings("error::torchgmm.FitWarning")
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(BLOCK.findall(page.read_text())), page, "exec"), {"__name__": "manual"})


def test_the_lightning_page_runs_under_the_other_package(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(BLOCK.findall((ROOT / "docs/lightning.md").read_text()))
    code = code.replace("pytorch_lightning", "lightning")
    exec(code.replace("torchgmm.lightning", "torchgmm.lightning.pytorch"), names := {})
    assert type(names["trainer"]).__module__.startswith("lightning.")


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for path, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())
        ):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ]


def test_the_examples_in_docstrings_run():
    names = [module.name for module in pkgutil.walk_packages(torchgmm.__path__, "torchgmm.")]
    with_examples = [
        n for n in names if ">>>" in Path(importlib.util.find_spec(n).origin).read_text()
    ]
    results = [doctest.testmod(importlib.import_module(name)) for name in with_examples]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)
