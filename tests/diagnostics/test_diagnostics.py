import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.naive_bayes import GaussianNB

from skmrt import EMEE, ETWCLS, PEMEE, PETWCLS, PWCLS, WCLS, MetaEstimator
from skmrt.datasets import make_binary_mrt, make_mrt
from skmrt.diagnostics import overlap, residuals, sensitivity, shared_effects_test
from tests.support import (
    COLUMNS,
    TILT,
    arm_columns,
    columns_for,
    fit,
    ignoring,
    make,
    polynomial,
    rough_tilt,
    small_trial,
)


@pytest.mark.parametrize(("method", "single"), [(PWCLS, WCLS), (PEMEE, EMEE)])
@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
def test_shared_effects_compares_separate_fits(method, single, cov_type):
    frame, S = small_trial(20, [24, 22]), "x1 + place"
    model = make(method, shared_moderators=S, internal="internal", p_r=0.4, cov_type=cov_type)
    test = shared_effects_test(model, frame, **columns_for(model))
    own, *others = (
        fit(make(single, moderators=S, internal=label, p_r=0.4, cov_type=cov_type), frame)
        for label in frame["study"].unique()
    )
    delta = np.concatenate([other.coef_ - own.coef_ for other in others])
    cov = np.block([[own.cov_ + (a is b) * a.cov_ for b in others] for a in others])
    assert (test.statistic, test.df) == (pytest.approx(delta @ np.linalg.solve(cov, delta)), 8)
    place = [2, 3, 6, 7]
    wald = delta[place] @ np.linalg.solve(cov[np.ix_(place, place)], delta[place])
    assert_allclose(test.table.loc["place", ["statistic", "df"]], [wald, 4])
    assert_allclose(test.differences[["estimate", "stderr"]], np.c_[delta, np.sqrt(np.diag(cov))])
    assert "Term by term" in repr(test)
    assert not hasattr(model, "coef_")


def test_shared_effects_finds_the_term_that_differs():
    model = make(PWCLS, outcome_model=polynomial(3))
    test = shared_effects_test(model, **make_mrt(50, 50, shift=1, random_state=0).arguments)
    assert (test.table["pvalue"] < 0.001).to_dict() == {"Intercept": True, "x1": False, "x2": False}
    assert test.pvalue < 0.001


def test_a_meta_estimator_stands_for_the_member_that_pools(df):
    meta = MetaEstimator([("own", make(WCLS)), ("pooled", make(PWCLS))])
    assert shared_effects_test(meta, df, **COLUMNS) == shared_effects_test(
        make(PWCLS), df, **COLUMNS
    )


@pytest.mark.parametrize("tool", [shared_effects_test, overlap, sensitivity])
def test_one_study_is_refused(df, tool):
    with pytest.raises(ValueError, match="external study"):
        tool(make(PWCLS), df, **COLUMNS | {"study": None})


def test_overlap_by_hand(df):
    df = df.sample(frac=1, random_state=0).reset_index(drop=True)
    report = overlap(make(ETWCLS), df, **COLUMNS)
    inside, outside = df.query("study == 1"), df.query("study == 0")
    p = smf.logit("study ~ x1 + x2", df).fit(disp=0).predict(outside)
    w = p / (1 - p) / np.mean(p / (1 - p))
    assert_allclose(
        report.weights.loc[outside.index, ["participant", "weight"]], np.c_[outside["user_id"], w]
    )
    assert_allclose(
        report.table.loc[0, ["effective_size", "largest_weight"]].astype(float),
        [w.sum() ** 2 / (w @ w), w.max()],
    )
    assert list(report.largest_weights.index) == list(w.nlargest(5).index)
    a, b = (
        (d["x1"] - inside["x1"].mean()) * (d["x2"] - inside["x2"].mean()) for d in (inside, outside)
    )
    gaps = np.array([b.mean(), np.average(b, weights=w)]) - a.mean()
    found = report.balance.loc[(0, "x1 × x2"), ["before", "after"]].astype(float)
    assert_allclose(found, gaps / np.sqrt((np.var(a) + np.var(b)) / 2))


def test_overlap_flags_the_linear_tilt_and_not_the_spline(huch):
    linear, spline = (
        overlap(make(ETWCLS, density_ratio_model=tilt), huch, **COLUMNS | {"study": "internal"})
        for tilt in (None, TILT)
    )
    assert linear.table["flagged"].item()
    assert not spline.table["flagged"].item()
    assert spline.table["imbalance_after"].item() < linear.table["imbalance_after"].item() / 3
    assert "Flagged" in repr(linear)


@pytest.mark.parametrize(("shared", "n_terms"), [("1", 0), ("place + smoker", 5)])
def test_overlap_with_categories_or_nothing_to_balance(df, shared, n_terms):
    report = overlap(PWCLS("1", shared, controls="1"), df, **COLUMNS)
    assert len(report.balance) == n_terms
    assert "<table>" in report._repr_html_()


@pytest.mark.parametrize("method", [PWCLS, PETWCLS, PEMEE])
@rough_tilt
@ignoring("DiscrepancyWarning")
def test_sensitivity_refits_on_shifted_outcomes(method):
    data = make_binary_mrt(100, 200, random_state=0)
    report, treated = (
        sensitivity(make(method), **data.arguments, alpha=0.1),
        data.A * (1 - data.study),
    )

    def refit(shift):
        y = data.y * np.exp(-shift * treated) if method is PEMEE else data.y - shift * treated
        return make(method).fit(**data.arguments | {"y": y}).summary(0.1).table

    first = report.table.index[0][0]
    assert_allclose(report.table.loc[first].drop(columns="conclusion"), refit(first))
    tipping = report.tipping_points.loc["Intercept"]
    assert tipping["conclusion"] == "positive"
    assert refit(tipping["shift_above"]).loc["Intercept", "lower"] == pytest.approx(0, abs=1e-8)
    assert tipping["becomes_above"] == "inconclusive"
    assert np.isnan(tipping["shift_below"])


def test_the_true_shift_undoes_an_unshared_effect():
    shifted, clean = (make_mrt(20, 20, n_arms=3, shift=s, random_state=0).frame for s in (4, 0))
    for frame in (shifted, clean):
        frame.loc[::13, "y"] = np.nan
    model = MetaEstimator([(m.__name__, make(m, missing="drop")) for m in (WCLS, PWCLS)])
    report = sensitivity(model, shifted, **COLUMNS | {"p_h": arm_columns(3)}, shifts=[4])
    assert_allclose(report.table.loc[4.0, "estimate"], fit(model, clean, p_h=arm_columns(3)).coef_)
    assert "Tipping points" in repr(report)


def test_sensitivity_refuses_what_it_cannot_shift(df):
    with pytest.raises(ValueError, match="FrozenEstimator"):
        sensitivity(MetaEstimator([("a", FrozenEstimator(fit(PWCLS, df)))]), df, **COLUMNS)
    with pytest.raises(ValueError, match="uses no external study"):
        sensitivity(make(WCLS), df, **COLUMNS)
    with pytest.raises(ValueError, match="shifts="):
        sensitivity(make(PWCLS), df, **COLUMNS, shifts=[np.nan])


def test_residuals_show_what_the_s_model_lacks():
    frame = make_mrt(100, 100, random_state=0).frame.sample(frac=1, random_state=0)
    model = make(PWCLS, shared_moderators="x1", outcome_model=polynomial(3))
    found = residuals(model, frame, **COLUMNS)
    assert list(found.index.get_level_values("participant")) == list(frame["user_id"])
    assert_allclose(found.sum(axis=1), 1 + 2 * frame["x1"] - 3 * frame["x2"], atol=15)
    assert np.polyfit(frame["x2"], found.sum(axis=1).to_numpy() - 2 * frame["x1"], 1)[
        0
    ] == pytest.approx(-3, abs=0.05)
    assert found["residual"].mean() == pytest.approx(0, abs=1e-9)


def test_sensitivity_with_a_classifier_of_the_outcome():
    data = make_binary_mrt(random_state=0).arguments
    tables = [
        sensitivity(make(PEMEE, outcome_model=m), **data, shifts=[0.2]).table["estimate"]
        for m in (GaussianNB(), None)
    ]
    assert_allclose(*(table[0.2] - table[0.0] for table in tables), atol=0.01)


def test_the_mean_difference_is_over_the_internal_rows_whatever_the_formula(df):
    model = make(PWCLS, moderators="1", shared_moderators="ns(x1, df=3) + place", p_r=0.5)
    found = shared_effects_test(model, df, **COLUMNS)
    inside = df[df["study"] == 1]
    knots = np.quantile(df["x1"], [0, 1 / 3, 2 / 3, 1]).tolist()
    formula = f"ns(x1, knots={knots[1:3]}, boundary_knots={knots[::3]}) + place"
    own = [make(WCLS, moderators=formula, internal=s, p_r=0.5) for s in (0, 1)]
    with warnings.catch_warnings(action="ignore"):
        outside, ours = (fit(m, df).predict(inside).mean() for m in own)
    assert found.mean_differences["estimate"].item() == pytest.approx(outside - ours)
    assert str(found).index("averaged over the internal") < str(found).index("Term by term")


def test_a_study_that_lacks_a_level_has_no_mean_difference(df):
    df = df[(df["study"] == 1) | (df["place"] != "work")]
    found = shared_effects_test(make(PWCLS, shared_moderators="place"), df, **COLUMNS)
    assert found.mean_differences["estimate"].isna().all()
    assert "lacks a level" in str(found)
