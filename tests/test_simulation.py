from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.tree import ExtraTreeRegressor

from skmrt import PWCLS, WCLS
from skmrt.datasets import make_mrt
from skmrt.exceptions import FailedFitWarning
from skmrt.simulation import evaluate
from tests.support import ignoring, make, polynomial

MODELS = {"own": make(WCLS), "tree": make(PWCLS, outcome_model=ExtraTreeRegressor(max_depth=2))}
run = partial(evaluate, MODELS, partial(make_mrt, 12, 12), 8, random_state=1, progress=False)


@ignoring("PrecisionWarning")
def test_figures_equal_a_plain_loop(capsys):
    drawn = []

    def make_data(seed):
        drawn.append(make_mrt(15, 15, random_state=seed))
        return drawn[-1]

    models = {"own": make(WCLS), "pooled": make(PWCLS)}
    row = evaluate(models, make_data, 30, alpha=0.3, random_state=0).loc[("pooled", "x1")]
    own, pooled = (
        pd.DataFrame(model.fit(**data.arguments).summary(0.3).table.loc["x1"] for data in drawn)
        for model in models.values()
    )
    error, covered = pooled["estimate"] - 5, (pooled["lower"] < 5) & (pooled["upper"] > 5)
    expected = {
        "truth": 5,
        "bias": error.mean(),
        "bias_mcse": error.sem(),
        "rmse": np.sqrt(np.mean(error**2)),
        "rmse_mcse": (error**2).sem() / 2 / np.sqrt(np.mean(error**2)),
        "relative_efficiency": own["estimate"].std() / error.std(),
        "coverage": covered.mean(),
        "coverage_mcse": covered.sem(),
        "width": (pooled["upper"] - pooled["lower"]).mean(),
        "power": (pooled["pvalue"] < 0.3).mean(),
        "n_fits": 30,
    }
    assert_allclose(row[list(expected)], list(expected.values()))
    assert not capsys.readouterr().err


def test_a_terminal_gets_a_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    evaluate({"own": make(WCLS)}, lambda random_state: make_mrt(9, 0, random_state=0), 2)
    assert "2/2" in capsys.readouterr().err


def test_failed_fits_are_counted_and_reported():
    spoilt = []

    def make_data(random_state):
        data = make_mrt(12, 12, random_state=random_state)
        spoilt.append(random_state % 2)
        return data | {"A": data.A * (data.study | (1 - spoilt[-1]))}

    class Broken(WCLS):
        def fit(self, X, **arguments):
            raise RuntimeError("a subclass's own fit is the one that runs")

    models = {"own": make(WCLS), "pooled": make(PWCLS), "never": Broken()}
    with pytest.warns(FailedFitWarning) as caught:
        table = evaluate(models, make_data, 10, random_state=0, progress=False)
    assert 0 < sum(spoilt) < 10
    assert table["n_failed"].tolist() == [0, 0, sum(spoilt), sum(spoilt), 10]
    assert (table["n_fits"] + table["n_failed"] == 10).all()
    assert "one arm only" in str(caught[0].message)
    assert list(table.attrs["failures"]) == ["pooled", "never"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([WCLS()], make_mrt, 2), "a name of its own"),
        ((MODELS, make_mrt, 0), "n_replications=0"),
        ((MODELS, lambda seed: make_mrt(9, 9).frame, 2), "must return a dict"),
        (({"a": WCLS()}, partial(make_mrt, 9, 9), 2), "one true value for each"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evaluate(*arguments, progress=False)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_workers_do_not_matter(backend):
    with joblib.parallel_config(backend):
        parallel = run(n_jobs=2)
    pd.testing.assert_frame_equal(parallel, run(), check_exact=True)


def test_a_simulation_and_a_search_on_a_dask_cluster():
    from dask.distributed import Client, LocalCluster, get_task_stream

    data, grid = make_mrt(20, 20, random_state=0), {"outcome_model": [None, polynomial(3)]}

    def search(n_jobs):
        with config_context(enable_metadata_routing=True):
            found = GridSearchCV(
                make(PWCLS), grid, cv=GroupKFold(2), n_jobs=n_jobs, error_score="raise"
            )
            return found.fit(**data.arguments).cv_results_["mean_test_score"]

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
        get_task_stream() as stream,
    ):
        table, scores = run(n_jobs=-1), search(-1)
    assert len(stream.data) >= 2
    pd.testing.assert_frame_equal(table, run(), check_exact=True)
    assert_allclose(scores, search(None))


def test_a_seed_also_fixes_a_shuffling_splitter():
    models = {"a": WCLS("x1", outcome_model=LinearRegression(), cv=GroupKFold(3, shuffle=True))}
    first, second = (evaluate(models, partial(make_mrt, 20, 0), 3, random_state=0) for _ in "12")
    assert first.equals(second)


def test_every_estimator_counts_the_warnings_of_the_data_that_they_share():
    def make_data(seed):
        data = make_mrt(20, 20, random_state=seed)
        is_lost = (data.A == 1) & (np.arange(len(data.y)) % 2 == 0)
        return data | {"y": np.where(is_lost, np.nan, data.y)}

    models = {name: WCLS("x1", missing="drop") for name in "ab"}
    assert (evaluate(models, make_data, 3, random_state=0, progress=False)["n_warned"] == 3).all()

    def without_groups(seed):
        return make_mrt(20, 20, random_state=seed) | {"groups": None}

    models["b"] = PWCLS("x1", "x1 + x2")
    table = evaluate(models, without_groups, 3, random_state=0, progress=False)
    assert (table["n_warned"] == 3).all()


def test_true_values_are_not_taken_by_position_against_their_labels():
    def make_data(seed):
        return make_mrt(20, 0, random_state=seed) | {
            "coef": pd.Series({"x1": 5, "(Intercept)": -2})
        }

    with pytest.raises(ValueError, match="in that order or by name"):
        evaluate({"a": WCLS("x1")}, make_data, 2, random_state=0, progress=False)
