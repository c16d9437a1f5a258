"""What was written or stored with a release keeps working."""

import os
import pickle
import pickletools
import subprocess
import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn import clone

import skmrt
from skmrt import PWCLS, ExternalEffect
from tests.release import fourth_program, program, second_program, third_program
from tests.support import ROOT, unavailable

# Each release, with the programs that could be written against it.
PROGRAMS = [program, second_program, third_program, fourth_program]
RELEASES = {
    "4dd9e3d": PROGRAMS[:1],
    "36e69f1": PROGRAMS[:2],
    "e243009": PROGRAMS[:3],
    "6370a41": PROGRAMS,
}
DISPERSION = "λ took every study to be as noisy as the internal one"
CENTRING = "the outcome's implied standard deviation followed the summary's centring"
SCORE = "the outcome's term of the score followed the model of p_h"
MEDIATED_SCORE = "the score never saw the outcome model given the mediator"
UNSEEN = "a level that an arm lacks was predicted towards zero, so the origin of y mattered"
INFINITE = "a study with an infinite bound still set the centring"
EVEN_ROWS = "a table's worst bias took all rows to be equally noisy"
# What the first three releases gave alike.
UNTIL_THE_THIRD = {"PEMEE: score": SCORE, "three studies: score": SCORE}
CHANCE = "the weights under a bound followed chance differences in the studies' noise"
SINCE_BOUNDS = {
    **dict.fromkeys(["a noisier study", "a noisier study's file", "a bounded table"], CHANCE),
    **dict.fromkeys(["a table of varied people", "breakdown", "a borderline breakdown"], CHANCE),
    "missing, by formula": "the studies shared a named model of missingness",
}
# Analyses and tools whose released figures were wrong, by release, with the reason.
CORRECTED = {
    "4dd9e3d": {
        **UNTIL_THE_THIRD,
        "three studies, tilted": "a weight matrix for each external study biased the combination",
        "cross-fitted p_h": "a learner's miscalibration went into the estimate",
    },
    "36e69f1": {
        **UNTIL_THE_THIRD,
        **SINCE_BOUNDS,
        "cross-fitted p_h: score": SCORE,
        "a noisier study": DISPERSION,
        "a noisier study's file": DISPERSION,
        "bounds by study": "a study with an infinite bound still shaped the controls",
        "breakdown": DISPERSION,
        "a borderline breakdown": "no bound overturned a conclusion that WCLS did not reach",
        "a bounded table": EVEN_ROWS,
        "a bounded risk": "the worst bias used a baseline risk that the studies shared",
        "a table of varied people": "the worst bias took the table's covariance for its design",
        "missing, pooled": "the studies shared the slopes of the missingness model",
        "a joint condition": "& bound more tightly than a comparison",
        "unsorted knots": "knots out of order gave another curve",
        "cut": "labels=FALSE counted from 0",
        "window with gaps": "whether a window was missing depended on its outcome",
        "a margin": "the relative risk beside a margin was not the effect's",
        "width": CENTRING,
        "bounded width": CENTRING,
    },
    "e243009": {
        **UNTIL_THE_THIRD,
        **SINCE_BOUNDS,
        "cross-fitted p_h: score": SCORE,
        "MCEE: score": MEDIATED_SCORE,
        "MCEE, learners: score": MEDIATED_SCORE,
        "DCEE, a rare level": UNSEEN,
        "DCEE: conf_int": "the mending of rare levels moved a limit of 0.003 by 1e-8",
        "a learner, a rare level": UNSEEN,
        "bounds by study": INFINITE,
        "an infinite bound": INFINITE,
        "a bounded table": EVEN_ROWS,
        "a table of varied people": EVEN_ROWS,
        "width": CENTRING,
        "bounded width": CENTRING,
        "a table's width": "the outcome's implied standard deviation followed the new plan's p",
        "effect_size": "the arms' rows were not weighted to resemble each other",
        "effect_size through zero": "the arms' means had no intercept",
        "effect_table, weighted": "a number was held at its unweighted mean",
        "overlap, weighted": "the tilt averaged 1 over the rows, whatever their weights",
        "a term beside its square": "a term's name also stood for other terms of its variable",
        "report": "different quantities of two fits shared a row",
    },
    "6370a41": {
        **SINCE_BOUNDS,
        "a pipeline without the study": "a ColumnTransformer dropped the study's indicator",
    },
}
# Releases stopped their search for √λ within 1e-4, which moves these figures by a few times that.
SEARCHED = {
    *("a bound", "a bound, three arms", "a bounded file", "a bounded risk", "bounds by study"),
    *("a bound, alike studies", "a bound, varied people", "breakdown of a shift", "bounded width"),
}
RUNS = [(commit, written) for commit, programs in RELEASES.items() for written in programs]

pytestmark = pytest.mark.filterwarnings("ignore::skmrt.exceptions.SkmrtWarning")


@cache
def analyses(written):
    with warnings.catch_warnings(action="ignore"):
        return written.analyses()


def analysis(written, name):
    model, data = analyses(written)[name]
    return clone(model), data


@cache
def refit(written, name):
    model, data = analysis(written, name)
    return model.fit(**data)


@cache
def figures_today(written, name):
    return written.figures(refit(written, name), analyses(written)[name][1])


@cache
def tools(written):
    found = written.tools()
    pyplot.close("all")
    return found


def label(value):
    return getattr(value, "__name__", value).rpartition(".")[2]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Return a function that runs a user's program under a release."""

    @cache
    def run(commit, written):
        folder = tmp_path_factory.mktemp("release")
        try:
            archive = subprocess.run(
                ["git", "archive", commit, "skmrt"], cwd=ROOT, capture_output=True, check=True
            )
        except (OSError, subprocess.CalledProcessError):
            unavailable(f"there is no git history that holds the release {commit}")
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
        path = os.pathsep.join([str(folder), str(ROOT)])
        command = [sys.executable, "-m", written.__name__, "found.pickle"]
        environment = os.environ | {"PYTHONPATH": path, "MPLBACKEND": "Agg"}
        subprocess.run(command, cwd=folder, env=environment, check=True)
        found = pd.read_pickle(folder / "found.pickle")
        assert found["file"].startswith(str(folder))
        return found

    return run


@pytest.fixture(params=RELEASES)
def release(request, run):
    return run(request.param, program)


def assert_same_figures(now, then, rtol=1e-6):
    for name, old in then.items():
        if isinstance(old, pd.DataFrame):  # a table may gain columns
            new = pd.DataFrame(now[name][old.columns])
            pd.testing.assert_frame_equal(new, pd.DataFrame(old), rtol=rtol, obj=name)
        else:
            assert_allclose(now[name], old, rtol=rtol, atol=1e-10, err_msg=name)


def assert_near_figures(now, then):
    """An entry near zero moves as far as its neighbours, so each is judged by its whole column."""
    for name, old in then.items():
        old = pd.DataFrame(old) if np.ndim(old) else pd.DataFrame([old])
        new = pd.DataFrame(now[name] if np.ndim(now[name]) else [now[name]])
        for column, values in old.select_dtypes("number").items():
            size = 1 if column == "pvalue" else values[np.isfinite(values)].abs().max()
            assert_allclose(new[column], values, 0, 1e-3 * np.nan_to_num(size), err_msg=name)


def assert_same_unless_corrected(commit, name, now, then):
    """A correction is listed as "name", or as "name: figure" where the others must stay."""
    corrected = {
        figure: old
        for figure, old in then.items()
        if {name, f"{name}: {figure}"} & CORRECTED[commit].keys()
    }
    kept = {figure: then[figure] for figure in then.keys() - corrected.keys()}
    (assert_near_figures if name in SEARCHED else assert_same_figures)(now, kept)
    if corrected:
        # A whole analysis must differ by more than an optimizer's last digits.
        least = 1e-3 if name in CORRECTED[commit] else 1e-6
        with pytest.raises(AssertionError):
            assert_same_figures(now, corrected, rtol=least)


@pytest.mark.parametrize(
    ("commit", "written", "name"), [(*r, name) for r in RUNS for name in analyses(r[1])], ids=label
)
def test_a_released_pickle_reports_the_same_and_a_refit_gives_the_same(run, commit, written, name):
    release, (fresh, data), figures = run(commit, written), analysis(written, name), written.figures
    if name in release["crashed"]:  # both releases did, from scikit-learn 1.10
        assert "LogisticRegression" in repr(fresh.get_params())
        assert (fresh.fit(**data).stderr_ > 0).all()
        return
    then, stored = release["figures"][name], pickle.loads(release["pickles"][name])
    assert_same_figures(figures(stored, data), then)
    assert_same_figures(figures(pickle.loads(pickle.dumps(stored)), data), then)
    assert "Causal effect" in str(stored.summary())
    assert "We estimated" in skmrt.report(stored).methods
    assert set(release["parameters"][name]) <= set(stored.get_params())
    assert repr(clone(stored)) == repr(fresh)

    now = figures_today(written, name)
    assert_same_figures(figures(stored.fit(**data), data), now)
    unfitted = pickle.loads(release["unfitted"][name]).fit(**data)
    assert_same_figures({"table": unfitted.summary().table}, {"table": now["table"]})
    assert_same_unless_corrected(commit, name, now, then)


def test_a_released_pickle_combines_with_a_new_fit(release):
    for name in ("splines", "categories", "contrasts", "expressions"):
        model, data = analysis(program, name)
        members = {"old": pickle.loads(release["pickles"][name]), "new": model.fit(**data)}
        assert_allclose(skmrt.MetaEstimator.from_fitted(members).stderr_, model.stderr_)


def test_a_released_pickle_opens_before_skmrt_is_imported(release):
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).summary())"
    stored = release["pickles"]["MetaEstimator"]
    assert b"Meta-estimator" in subprocess.check_output([sys.executable, "-c", code], input=stored)


@pytest.mark.parametrize(("commit", "written"), RUNS, ids=label)
def test_the_tools_give_the_same_and_what_they_stored_opens(run, commit, written):
    release, (reports, figures) = run(commit, written), tools(written)
    for name, then in release["tools"].items():
        assert_same_unless_corrected(commit, name, figures, {name: then})
    for name, stored in release["reports"].items():
        if name != "report":  # today's starts with a caption; the next test reads a stored one
            assert str(pickle.loads(stored)).splitlines()[0] == str(reports[name]).splitlines()[0]


def test_stored_reports_and_plans_of_several_arms_are_whole(run):
    release = run("e243009", third_program)
    stored = {name: pickle.loads(value) for name, value in release["reports"].items()}
    found = {
        "report": stored["report"].table,
        "by_participant": stored["description"].by_participant,
        "plan": third_program.plan_figures(stored["plan"]),
    }
    assert_same_figures(found, {name: release["tools"][name] for name in found})
    for write in ("as_text", "as_html", "as_markdown", "as_latex"):
        text = getattr(stored["report"], write)()
        assert all(words in text for words in ("Stress", "estimated"))
    assert stored["report"].references[0] in " ".join(stored["report"].as_text().split())


@pytest.mark.parametrize("commit", ["36e69f1", "e243009", "6370a41"])
def test_stored_plans_imputations_and_summaries_give_their_figures(run, commit, tmp_path):
    release = run(commit, second_program)
    stored = {name: pickle.loads(value) for name, value in release["reports"].items()}
    found = {
        "imputations": stored["imputations"].summary().table,
        "breakdown": stored["breakdown"].table,
    }
    assert_same_figures(found, {name: release["tools"][name] for name in found})
    assert_allclose(stored["plan"].power([20, 32]), release["tools"]["power"][:2])
    (tmp_path / "pilot.json").write_text(stored["file"])
    for name, effect in [
        ("a file", ExternalEffect.load(tmp_path / "pilot.json")),
        ("a file", stored["summary"]),
        ("a table", stored["table"]),
    ]:
        model, data = (
            PWCLS(**second_program.BOTH, external_effects=effect),
            second_program.rows_of(1),
        )
        assert_same_figures(
            second_program.figures(model.fit(**data), data), release["figures"][name]
        )


def test_a_stored_file_of_version_2_and_stored_checks_give_their_figures(run, tmp_path):
    release = run("6370a41", fourth_program)
    stored = {name: pickle.loads(value) for name, value in release["reports"].items()}
    found = {
        "wide report": stored["wide report"].table,
        "test of means": stored["test of means"].mean_differences,
        "breakdown of a shift": stored["breakdown of a shift"].table,
        "combined": stored["combined"].conf_int(),
    }
    assert_same_figures(found, {name: release["tools"][name] for name in found})
    for write in ("as_text", "as_html", "as_markdown", "as_latex"):
        assert "Stress" in getattr(stored["wide report"], write)()

    assert '"version": 2' in stored["file"]
    (tmp_path / "pilot.json").write_text(stored["file"])
    model, data = analysis(fourth_program, "a version 2 file")
    model.set_params(external_effects=ExternalEffect.load(tmp_path / "pilot.json")).fit(**data)
    assert_same_figures(fourth_program.figures(model, data), release["figures"]["a version 2 file"])


@pytest.mark.parametrize(("commit", "written"), RUNS, ids=label)
def test_arguments_keep_their_name_position_and_default(run, commit, written):
    today = program.signatures(written.MODULES)
    for name, then in run(commit, written)["signatures"].items():
        now = today[name]
        positional = [argument for argument in then if argument[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert set(then) <= set(now), name
        assert not [new for new in set(now) - set(then) if "_empty" in new[2]], name


WITHOUT_PYARROW = """
import pickle, sys
sys.modules["pyarrow"] = None
for stored in pickle.load(sys.stdin.buffer):
    print(stored.summary() if hasattr(stored, "summary") else stored)
"""


def test_a_new_pickle_opens_without_pyarrow():
    fits = [refit(written, name) for written in PROGRAMS for name in analyses(written)]
    stored = pickle.dumps([*fits, *(t for written in PROGRAMS for t in tools(written)[0].values())])
    printed = subprocess.check_output(
        [sys.executable, "-X", "utf8", "-c", WITHOUT_PYARROW], input=stored
    )
    assert all(str(model.summary()) in printed.decode() for model in fits)


@pytest.mark.parametrize(
    ("written", "name"), [(w, n) for w in PROGRAMS for n in analyses(w)], ids=label
)
def test_a_new_pickle_names_one_internal_and_its_version(written, name):
    model = refit(written, name)
    stored = pickle.dumps(model, protocol=2)  # which spells out each name
    named = {text for op, text, _ in pickletools.genops(stored) if op.name == "GLOBAL"}
    internal = {n for n in named if n.startswith("skmrt") and n.split()[1] not in skmrt.__all__}
    assert internal == {"skmrt._storage restore"}
    assert model.__getstate__()["_skmrt_version"] == skmrt.__version__


def test_a_pickle_from_a_later_version_warns():
    state = skmrt.WCLS().__getstate__() | {"_skmrt_version": "99.0.0"}
    with pytest.warns(skmrt.exceptions.VersionWarning, match=r"99\.0\.0.*Upgrade"):
        skmrt.WCLS().__setstate__(state)
