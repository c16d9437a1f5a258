"""What was written or stored with a release keeps working."""

import os
import pickle
import pickletools
import subprocess
import sys

import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn import clone

import skmrt
from tests.release import program
from tests.support import ROOT, unavailable

RELEASES = ["4dd9e3d"]
# Analyses whose released figures were wrong, by release, with the reason.
CORRECTED = {
    "4dd9e3d": {
        "three studies, tilted": "a weight matrix for each external study biased the combination",
        "cross-fitted p_h": "a learner's miscalibration went into the estimate",
    },
}
ANALYSES = list(program.analyses())

pytestmark = pytest.mark.filterwarnings("ignore::skmrt.exceptions.SkmrtWarning")


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """Run the user's program under a release."""
    folder, commit = tmp_path_factory.mktemp("release"), request.param
    try:
        archive = subprocess.run(
            ["git", "archive", commit, "skmrt"], cwd=ROOT, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        unavailable(f"there is no git history that holds the release {commit}")
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
    environment = os.environ | {"PYTHONPATH": str(folder), "MPLBACKEND": "Agg"}
    command = [sys.executable, program.__file__, "found.pickle"]
    subprocess.run(command, cwd=folder, env=environment, check=True)
    found = pd.read_pickle(folder / "found.pickle")
    assert found["file"].startswith(str(folder))
    return found | {"corrected": CORRECTED.get(commit, {})}


def assert_same_figures(now, then):
    for name, old in then.items():
        if isinstance(old, pd.DataFrame):  # a table may gain columns
            pd.testing.assert_frame_equal(now[name][old.columns], old, rtol=1e-6, obj=name)
        else:
            assert_allclose(now[name], old, rtol=1e-6, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_released_pickle_reports_the_same_and_a_refit_gives_the_same(release, name):
    fresh, data = program.analyses()[name]
    then, stored = release["figures"][name], pickle.loads(release["pickles"][name])
    assert_same_figures(program.figures(stored, data), then)
    assert_same_figures(program.figures(pickle.loads(pickle.dumps(stored)), data), then)
    assert "Causal effect" in str(stored.summary())
    assert set(release["parameters"][name]) <= set(stored.get_params())
    assert repr(clone(stored)) == repr(fresh)

    now = program.figures(fresh.fit(**data), data)
    assert_same_figures(program.figures(stored.fit(**data), data), now)
    if name in release["corrected"]:
        assert not now["table"].round(6).equals(then["table"].round(6))
    else:
        assert_same_figures(now, then)


def test_a_released_pickle_combines_with_a_new_fit(release):
    for name in ("splines", "categories", "contrasts", "expressions"):
        model, data = program.analyses()[name]
        members = {"old": pickle.loads(release["pickles"][name]), "new": model.fit(**data)}
        assert_allclose(skmrt.MetaEstimator.from_fitted(members).stderr_, model.stderr_)


def test_a_released_pickle_opens_before_skmrt_is_imported(release):
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).summary())"
    stored = release["pickles"]["MetaEstimator"]
    assert b"Meta-estimator" in subprocess.check_output([sys.executable, "-c", code], input=stored)


def test_an_unfitted_pickle_fits(release):
    data = program.analyses()["MetaEstimator"][1]
    model = pickle.loads(release["unfitted"]).fit(**data)
    assert_same_figures(program.figures(model, data), release["figures"]["MetaEstimator"])


def test_the_tools_give_the_same_and_their_stored_reports_open(release):
    reports, figures = program.tools()
    pyplot.close("all")
    assert_same_figures(figures, release["tools"])
    for name, stored in release["reports"].items():
        assert str(pickle.loads(stored)).splitlines()[0] == str(reports[name]).splitlines()[0]


def test_arguments_keep_their_name_position_and_default(release):
    today = program.signatures()
    for name, then in release["signatures"].items():
        now = today[name]
        positional = [argument for argument in then if argument[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert set(then) <= set(now), name
        assert not [new for new in set(now) - set(then) if "_empty" in new[2]], name


@pytest.mark.parametrize("name", ANALYSES)
def test_a_new_pickle_names_one_internal_and_its_version(name):
    model, data = program.analyses()[name]
    stored = pickle.dumps(model.fit(**data), protocol=2)  # which spells out each name
    named = {text for op, text, _ in pickletools.genops(stored) if op.name == "GLOBAL"}
    internal = {n for n in named if n.startswith("skmrt") and n.split()[1] not in skmrt.__all__}
    assert internal == {"skmrt._storage restore"}
    assert model.__getstate__()["_skmrt_version"] == skmrt.__version__


def test_a_pickle_from_a_later_version_warns():
    state = skmrt.WCLS().__getstate__() | {"_skmrt_version": "99.0.0"}
    with pytest.warns(skmrt.exceptions.VersionWarning, match=r"99\.0\.0.*Upgrade"):
        skmrt.WCLS().__setstate__(state)
