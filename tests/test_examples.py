"""Every example runs; the simulations with a few replications only."""

import importlib
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib import pyplot

from tests.support import ROOT

EXAMPLES = ROOT / "examples"
FEW = ["--replications", "2", "--jobs", "1"]


@pytest.fixture
def run(monkeypatch, capsys):
    def run(script, *arguments):
        monkeypatch.syspath_prepend((EXAMPLES / script).parent)
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        with sklearn.config_context():
            runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        pyplot.close("all")
        return capsys.readouterr().out

    return run


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module("_heartsteps_data").load


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["quickstart.py"], "of the\nestimate, and made the 95% interval"),
        (["imputation.py"], "Rubin"),
        (["binary.py"], "Relative risk, with 95% intervals"),
        (["distal.py"], "The mediator was m"),
        (["grid_search.py"], "Combined  Intercept"),
        (["validation/paper_simulation.py", *FEW], "P-WCLS-Internal"),
        (["validation/calibration.py", *FEW], "cover the whole curve"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_examples_on_simulated_data(run, command, expected):
    assert expected in run(*command)


def test_the_borrower_reads_what_the_owner_wrote(run, tmp_path):
    assert "The file holds these figures" in run("summary_owner.py", tmp_path / "pilot.json")
    assert "pilot" in run("summary_borrower.py", tmp_path / "pilot.json")


def test_case_study(run, tmp_path):
    assert "The data are simulated" in run("case_study.py", tmp_path)
    shown = {path.name for path in (ROOT / "docs" / "images").iterdir()}
    assert shown and shown <= {path.name for path in tmp_path.iterdir()}


def test_the_benchmarks_contenders_solve_the_same_problem(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "validation")
    benchmark = importlib.import_module("benchmark")
    frame = benchmark.simulate(16_000)
    ours = benchmark.fit(benchmark.MODELS["WCLS(pooled=True)"], frame)
    np.testing.assert_allclose(benchmark.baseline(frame)[-2:], ours, rtol=0.01)


def test_examples_on_heartsteps(run, shared, tmp_path):
    prepared = run("heartsteps.py", shared / "heartsteps.csv")
    assert "PETWCLS Intercept  0.475015  0.156044" in prepared
    saved = tmp_path / "saved.csv"
    assert run("heartsteps.py", shared / "heartsteps_public", "--save", saved) == prepared
    assert run("heartsteps.py", saved) == prepared
    assert "logistic tilt" in run("grid_search.py", saved)
    assert "R = S = 1" in run("validation/placebo.py", shared / "heartsteps.csv", *FEW)


def test_the_public_files_give_the_prepared_rows(load, shared):
    public, prepared = load(shared / "heartsteps_public"), load(shared / "heartsteps.csv")
    pd.testing.assert_frame_equal(
        public.drop(columns="decision"), prepared.drop(columns="decision"),
        check_dtype=False, check_like=True,
    )  # fmt: skip


CLEAN = """\
user,decision,day,available,send,log_steps30pre,log_steps30,age_group,location,suggestion,café
1,0,0,1,1,-0.693,7.125,under30,home,walking,a
1,1,0,0,0,6.25,1.5,under30,work,none,b
"""
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode("mac-roman"),
    "decimal commas": SEMICOLONS.encode(),
    "title and empty rows": ("sep=;\nSteps, 2015;;\n\n" + SEMICOLONS + ";;;\n\n").encode(),
    "padding and case": CLEAN.upper().replace(",", " , ").encode(),
    "TRUE and FALSE": CLEAN.replace("0,1,1,-", "0,TRUE,yes,-").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_csv_as_a_spreadsheet_saves_it(load, tmp_path, form):
    (tmp_path / "saved.csv").write_bytes(SAVED[form])
    assert load(tmp_path / "saved.csv").to_numpy().tolist() == [
        [1, 0, 0, 1, 1, -0.693, 7.125, "under30", "home", "walking"],
        [1, 1, 0, 0, 0, 6.25, 1.5, "under30", "work", "none"],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("PK\x03\x04", "workbook"),
        (CLEAN.replace("send", "sent"), "exactly once: send"),
        (CLEAN.replace("6.25", "6,25"), "line 3 has 12 cells"),
        (CLEAN.replace("6.25", '"6,25"'), "line 3 has '6,25' in column log_steps30pre"),
        (CLEAN.replace("6.25", "n/a"), "line 3 has no value in column log_steps30pre"),
        (CLEAN.replace("work", "wrok"), "line 3 has 'wrok' in column location"),
        (CLEAN + "Total,,,,,,,,,,\n", "line 4 has 'total' in column user"),
        (CLEAN + CLEAN.splitlines()[1], "line 4 repeats"),
    ],
)
def test_a_csv_that_cannot_be_read_names_the_cause(load, tmp_path, text, message):
    (tmp_path / "saved.csv").write_text(text, encoding="utf-8")
    with pytest.raises(SystemExit, match=message):
        load(tmp_path / "saved.csv")
