"""The public names, the layering and the manual."""

import ast
import inspect
import re
import subprocess
import sys

import pytest
import sklearn
from matplotlib import pyplot

import skmrt
from tests.support import ROOT

MODULES = [
    skmrt,
    skmrt.datasets,
    skmrt.diagnostics,
    skmrt.exceptions,
    skmrt.plotting,
    skmrt.simulation,
]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = ["inputs", "equations", "nuisance", "inference", "estimators", "diagnostics", "plotting"]


def test_import_loads_no_extra_and_changes_no_configuration():
    code = (
        "import sys, sklearn; before = sklearn.get_config(); import skmrt;"
        "print({'matplotlib', 'dask'} & set(sys.modules), sklearn.get_config() == before)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set() True"


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    for path in (ROOT / "skmrt" / layer).glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        later = tuple(f"skmrt.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
        assert not [module for module in modules if module.startswith(later)], path


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_public_objects_are_documented(name):
    value = PUBLIC[name]
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    if not (inspect.isclass(value) and issubclass(value, Exception)):
        for parameter in inspect.signature(value).parameters:
            assert re.search(rf"^(\w+, )*{parameter}\b", inspect.getdoc(value), re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    with sklearn.config_context():
        for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            exec(compile(block, page.name, "exec"), names)
    pyplot.close("all")
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
