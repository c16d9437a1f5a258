"""The public names, the layering and the manual."""

import ast
import inspect
import math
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
    "formulas", "inputs", "preprocessing", "equations", "nuisance", "inference", "external",
    "results", "fitting", "borrowing", "estimators", "comparison", "datasets", "model_selection",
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
        public = [key for key in inspect.signature(value).parameters if not key.startswith("_")]
        for parameter in public:
            assert re.search(rf"^(\w+, )*{parameter}\b", inspect.getdoc(value), re.MULTILINE)


def interval(model):
    """The first coefficient and its limits, as a page quotes them."""
    return model.summary().table.iloc[0][["estimate", "lower", "upper"]].round(2).tolist()


def check_guide(names):
    assert names["record"].flags.empty
    assert interval(names["own"])[1] > 0
    assert names["breakdown"].values.tolist() == [math.inf]


def check_bounds(names):
    borrowed = names["borrowed"]
    assert interval(names["own"]) == [0.56, 0.09, 1.02]
    assert interval(borrowed) == [0.51, 0.16, 0.86]
    assert round(borrowed.borrowing_.item(), 2) == 0.61
    assert round(borrowed.max_bias_[0], 2) == 0.07
    assert names["breakdown"].values.tolist() == [math.inf, math.inf]


def check_checking(names):
    assert "randomization" in set(names["record"].flags["kind"])


# What a page's text says of its code's results. tests/planning checks the page on planning.
CHECKS = {"guide.md": check_guide, "bounds.md": check_bounds, "checking.md": check_checking}


def test_each_check_has_its_page():
    assert CHECKS.keys() <= {page.name for page in PAGES}


def test_users_examples_hold_no_test_code():
    for path in [*PAGES, *(ROOT / "examples").glob("*.py")]:
        assert not re.search(r"(?m)^ *assert |# fmt:", path.read_text(encoding="utf-8")), path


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
    if page.name in CHECKS:
        CHECKS[page.name](names)
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
