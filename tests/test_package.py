"""The public names, the layering and the manual."""

import ast
import inspect
import re
import shutil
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
    skmrt.model_selection,
    skmrt.planning,
    skmrt.plotting,
    skmrt.preprocessing,
    skmrt.simulation,
]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "formulas", "inputs", "equations", "nuisance", "inference", "external", "results", "fitting",
    "borrowing", "estimators", "comparison", "datasets", "model_selection", "preprocessing",
    "planning", "diagnostics", "simulation", "reports", "plotting",
]  # fmt: skip


def test_import_loads_no_extra_and_changes_no_configuration():
    code = (
        "import sys, sklearn; before = sklearn.get_config(); import skmrt;"
        "print({'matplotlib', 'dask'} & set(sys.modules), sklearn.get_config() == before)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set() True"


def test_a_layer_imports_only_earlier_ones():
    for path in (ROOT / "skmrt").rglob("*.py"):
        layer = path.relative_to(ROOT / "skmrt").parts[0].removesuffix(".py")
        if layer == "__init__":
            continue
        imported = []
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), path
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                imported += [prefix + alias.name for alias in node.names]
        used = {name.split(".")[1] for name in imported if name.startswith("skmrt.")}
        is_helper = layer.startswith("_") or layer == "exceptions"
        allowed = LAYERS[: 0 if is_helper else LAYERS.index(layer) + 1]
        assert {name for name in used if name[0] != "_"} <= {"exceptions", *allowed}, path


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_public_objects_are_documented(name):
    value = PUBLIC[name]
    if inspect.isclass(value) and issubclass(value, Exception):
        assert value.__doc__
    else:
        assert f".{name}\n" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
        for parameter in inspect.signature(value).parameters:
            assert re.search(rf"^(\w+, )*{parameter}\b", inspect.getdoc(value), re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs_and_its_links_resolve(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    if 'read_csv("heartsteps.csv")' in text:
        shutil.copy(request.getfixturevalue("shared") / "heartsteps.csv", tmp_path)
    with sklearn.config_context():
        for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            exec(compile(block, page.name, "exec"), names)
    pyplot.close("all")
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
