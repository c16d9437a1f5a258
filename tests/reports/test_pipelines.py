"""A moderator that a pipeline transformed never passes for the data's own."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MinMaxScaler,
    PowerTransformer,
    StandardScaler,
)

from skmrt import WCLS, ExternalEffect, compare, plotting, pool_imputations, report
from skmrt.exceptions import SkmrtWarning


@pytest.fixture
def behind(df):
    def behind(*steps, gaps=()):
        X = df[["x1", "x2"]].copy()
        X.loc[X.index[::9], list(gaps)] = np.nan
        roles = {"wcls__A": df["a"], "wcls__groups": df["user_id"], "wcls__p_h": df["p_h"]}
        steps = [step.set_output(transform="pandas") for step in steps]
        return make_pipeline(*steps, WCLS("x1", controls="x2")).fit(X, df["y"], **roles)

    yield behind
    pyplot.close("all")


def only(column, step, weight=None):
    options = {"remainder": "passthrough", "verbose_feature_names_out": False}
    weights = None if weight is None else {"own": weight}
    return ColumnTransformer([("own", step, [column])], transformer_weights=weights, **options)


def test_two_scalers_in_a_row_are_undone_to_the_datas_own_units(behind):
    scaled = behind(StandardScaler(with_mean=False), MinMaxScaler((3, 7)), StandardScaler())
    found, wanted = (plotting.plot_effect(fit).lines[0].get_xydata() for fit in (scaled, behind()))
    assert_allclose(found, wanted, atol=1e-8)


def draws(seed):
    return IterativeImputer(sample_posterior=True, random_state=seed, max_iter=2)


@pytest.mark.parametrize(
    "step",
    [
        StandardScaler(),
        PowerTransformer(),
        only("x1", StandardScaler()),
        only("x1", "passthrough", weight=3),
        only("x1", "passthrough", weight=-1),
        only("x1", FunctionTransformer(lambda x: x + 1, feature_names_out="one-to-one")),
    ],
)
def test_a_transformed_moderator_has_rows_of_its_own(behind, step):
    fits = {"plain": behind(), "changed": behind(step)}
    found = report(fits)
    rows = found.table.index[found.table["changed"] != ""].tolist()[:-2]
    assert rows == ["Intercept at x1 (as transformed) = 0", "x1 (as transformed)"]
    assert (found.table.loc[rows, "plain"] == "").all()
    assert "marked “as transformed”" in found.note
    table = compare(fits)
    assert table.loc["changed", "relative_stderr"].isna().all()
    assert table["as_transformed"].tolist() == ["", "", "x1", "x1"]
    panels = plotting.plot_forest(fits).figure.axes
    assert ["transformed" in panel.get_xlabel() for panel in panels] == [False, False, True, True]


@pytest.mark.parametrize("step", [StandardScaler(), PowerTransformer()])
def test_a_transformed_control_changes_no_row(behind, step):
    fits = {"plain": behind(), "control": behind(only("x2", step))}
    found = report(fits)
    assert found.table.index.tolist()[:-2] == ["Intercept", "x1"]
    assert f"values of x2 were those that came out of {type(step).__name__}" in found.methods
    assert "transformed" not in str(found)
    assert "values of x1" not in found.methods
    assert compare(fits)["relative_stderr"].notna().all()


def test_pooled_pipelines_keep_what_they_did(behind):
    fits = [behind(draws(seed), StandardScaler(), gaps=["x2"]) for seed in range(2)]
    pooled = pickle.loads(pickle.dumps(pool_imputations(fits)))
    for text in (report(pooled).methods, " ".join(pooled.summary().notes)):
        assert "came out of StandardScaler" in text
        assert "filled in by IterativeImputer." in text
        assert "no allowance" not in text
    assert "Rubin's rules" in report(pooled).methods
    assert "x1 (as transformed)" in report(pooled).table.index
    for call in (pooled.effect_table, lambda: pooled.predict({"x1": [0.0]})):
        with pytest.warns(SkmrtWarning, match="'x1' are as transformed"):
            call()
    curves = [plotting.plot_effect(fit).lines[0].get_xydata() for fit in (pooled, *fits)]
    assert_allclose(curves[0], np.mean(curves[1:], axis=0))
    means = pool_imputations([behind(SimpleImputer(), gaps=["x2"]) for _ in range(2)])
    assert "SimpleImputer, whose fitted values are not random draws" in report(means).methods


@pytest.mark.parametrize("step", [StandardScaler, PowerTransformer])
def test_imputations_that_scale_a_moderator_differently_are_not_one_target(behind, step):
    pool_imputations([behind(draws(seed), step(), gaps=["x2"]) for seed in range(2)])
    with pytest.raises(ValueError, match="units of 'x1'"):
        pool_imputations([behind(draws(seed), step(), gaps=["x1"]) for seed in range(2)])


def through(step, frame, y, moderators="day"):
    """Fit HeartSteps with the outcome among the columns of X."""
    X = frame[["day", "steps30", "log_steps30"]]
    roles = {"A": frame["send"], "groups": frame["user"], "availability": frame["available"]}
    roles = {f"wcls__{name}": value for name, value in (roles | {"p_h": 0.6}).items()}
    model = WCLS(moderators, controls="1")
    return make_pipeline(step.set_output(transform="pandas"), model).fit(X, y, **roles)


def test_an_imputed_outcome_is_named(heartsteps):
    named = report(through(SimpleImputer(), heartsteps, "steps30")).methods
    assert "Any missing values of day and steps30 were filled in" in named
    apart = report(through(SimpleImputer(), heartsteps, heartsteps["log_steps30"])).methods
    assert "Any missing values of day were filled in" in apart


def test_a_transformed_outcome_never_passes_for_the_datas_own(heartsteps):
    steps = {"plain": FunctionTransformer(), "scaled": StandardScaler()}
    fits = {name: through(step, heartsteps, "log_steps30", "1") for name, step in steps.items()}
    rows = report(fits, means=True).table.index
    assert {"Intercept", "Intercept (outcome as transformed)"} <= set(rows)
    assert "Mean outcome as transformed, send = 0" in rows
    scaled = compare(fits).loc["scaled"].iloc[0]
    assert np.isnan(scaled["relative_stderr"])
    assert scaled["as_transformed"] == "log_steps30"
    with pytest.warns(SkmrtWarning, match="transformed 'log_steps30'"):
        ExternalEffect.from_estimator(fits["scaled"], "pilot")

    curves = {name: through(step, heartsteps, "log_steps30") for name, step in steps.items()}
    assert "as transformed" in plotting.plot_effect(curves["scaled"]).get_ylabel()
    with pytest.raises(ValueError, match="outcome's units"):
        plotting.plot_effect(curves)
    apart = through(StandardScaler(), heartsteps, heartsteps["log_steps30"])
    assert plotting.plot_effect(apart).get_ylabel() == "Effect on log_steps30"
    pyplot.close("all")


@pytest.mark.parametrize("step", ["passthrough", StandardScaler()])
def test_a_plot_undoes_the_weight_of_a_column_transformer(behind, step):
    plain = plotting.plot_effect(behind(), "x1").lines[0].get_xydata()
    pyplot.close("all")
    weighted = plotting.plot_effect(behind(only("x1", step, weight=3)), "x1")
    assert_allclose(weighted.lines[0].get_xydata(), plain, atol=1e-8)
