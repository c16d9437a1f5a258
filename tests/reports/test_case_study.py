"""Standard errors in cells, the sentences of checks, and the figure of several fits."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmrt import EMEE, PEMEE, PWCLS, WCLS, ExternalEffect, plotting, pool_imputations, report
from skmrt.diagnostics import breakdown, sensitivity, shared_effects_test
from tests.reports.test_pages import compile_latex
from tests.support import COLUMNS, STEPS, columns_for, fit, ignoring, make, small_trial

pytestmark = ignoring("SkmrtWarning")


@pytest.fixture(scope="module")
def trial():
    return small_trial().eval("y = y + 6 * a")


@pytest.fixture(scope="module")
def checks(trial):
    model = make(PWCLS)
    return [check(model, trial, **COLUMNS) for check in (shared_effects_test, breakdown)]


@pytest.fixture(scope="module")
def fits(trial):
    return {
        "WCLS-Internal": fit(WCLS, trial.query("study == 1"), study=None),
        "P-WCLS-Internal": fit(PWCLS, trial.query("study == 1")),
        "P-WCLS-Pooled": fit(make(PWCLS, max_discrepancy=1), trial),
    }


def test_cells_of_standard_errors_are_mrtanalysiss(heartsteps):
    common = {"controls": "log_steps30pre", "p_r": 0.6}
    walked = STEPS | {"y": heartsteps["log_steps30"] > 0}
    fits = {
        "Mean": WCLS(**common).fit(heartsteps, **STEPS),
        "Walked": EMEE("day", **common).fit(heartsteps, **walked),
    }
    found = report(fits, cells="stderr")
    assert found.table["Mean"].iloc[0] == "0.131 (0.067)"  # p = 0.0599
    assert found.table["Walked"].iloc[1] == "1.098 (0.043)*"  # exp(0.0934), times 0.0394
    assert "delta method" in found.note
    assert "bias" not in found.note
    assert report(fits, cells="stderr", alpha=0.1, digits=0).table.iloc[0, 0] == "0 (0.1)*"
    rows = report(fits, cells="stderr", layout="rows").table
    assert rows.iloc[0].to_dict() == {
        "Estimate": "0.131",
        "Standard error": "0.067",
        "p-value": "0.060",
    }
    with pytest.raises(ValueError, match="cells='se'"):
        report(fits, cells="se")


def test_a_star_allows_for_the_bias_that_a_standard_error_leaves_out(trial):
    model = fit(make(PWCLS, max_discrepancy=2), trial)
    pvalue, statistic = model.summary().table.loc["x1", ["pvalue", "statistic"]]
    assert 2 * stats.t.sf(abs(statistic), model.df_) < 0.98 * pvalue
    for factor, is_starred in [(0.99, False), (1.01, True)]:
        found = report(model, cells="stderr", alpha=factor * pvalue)
        assert found.table.iloc[1, 0].endswith("*") == is_starred
    assert "standard error leaves out that bias" in found.note


def test_each_check_has_a_sentence_in_every_format(fits, checks):
    test, lost = pickle.loads(pickle.dumps(checks))
    found = report(fits, checks=[test, lost], labels={"x1": "<b>Stress"})
    *before, of_test, of_breakdown = found.methods.split("\n\n")
    assert "\n\n".join(before) == report(fits, labels={"x1": "<b>Stress"}).methods
    assert of_test.startswith(
        "For “P-WCLS-Pooled”, a Wald test that the effect given <b>Stress and"
    )
    assert f"{test.statistic:.2f} on 3 df (by F, p = {test.pvalue:.2f})" in of_test
    assert "breakdown value" in found.as_latex()
    assert "<b>" not in found.as_html()
    assert of_breakdown.startswith("For “P-WCLS-Pooled”")
    for value, words in [(0.12345, "0.123"), (np.inf, "unlimited"), (np.nan, "undefined")]:
        other = replace(lost, values=lost.values.mask(lost.values.index == "x1", value))
        assert f"and {words} for “x1”" in report(fits, checks=other).methods
    assert "For these data" in report(fits["WCLS-Internal"], checks=[test]).methods


@pytest.mark.parametrize(
    "change",
    [
        lambda d: (d.assign(y=d["y"].mask(d.index == d.query("study == 0").index[0], 0)), {}),
        lambda d: (d.drop(d.index[-1]), {}),
        lambda d: (d[d["user_id"] != d["user_id"].iloc[-1]], {}),
        lambda d: (d.assign(x1=2 * d["x1"]), {}),
        lambda d: (d.assign(study=1 - d["study"]), {}),
        lambda d: (d, {"sample_weight": 1 + d["smoker"]}),
        lambda d: (d, {"y": "event"}),
    ],
)
def test_a_check_of_other_data_is_refused(trial, fits, checks, change):
    frame, arguments = change(trial)
    others = {"own": fits["WCLS-Internal"], "pooled": fit(PWCLS, frame, **arguments)}
    for check in checks:
        with pytest.raises(ValueError, match=r"checks\[0\].*other data"):
            report(others, checks=[check])


def test_what_else_is_refused(trial, fits, checks):
    for other in (make(PWCLS, controls="1"), make(PWCLS, p_r=0.3), make(WCLS)):
        with pytest.raises(ValueError, match="another model"):
            report(fit(other, trial), checks=checks)
    with pytest.raises(ValueError, match="another model"):
        report(fits["P-WCLS-Internal"], checks=checks)
    with pytest.raises(ValueError, match="other data"):
        report(fit(make(PWCLS, internal=0), trial), checks=checks[0])
    imputed = [fit(PWCLS, trial.assign(y=trial["y"] + k * trial["x3"])) for k in (0, 0.1)]
    with pytest.raises(ValueError, match="imputations"):
        report(pool_imputations(imputed), checks=checks)
    with pytest.raises(TypeError, match=r"checks\[1\], a float"):
        report(fits, checks=[checks[0], 0.98])
    for old in pickle.loads(pickle.dumps(checks)):
        del vars(old)["_target"]
        assert str(old)
        with pytest.raises(ValueError, match="Make it again"):
            report(fits, checks=[old])


def test_the_same_data_in_another_order_and_a_summary(trial, checks):
    shuffled = fit(PWCLS, trial.sample(frac=1, random_state=0))
    assert "breakdown value" in report(shuffled, checks=checks).methods
    model = make(PWCLS, propensity_model="x1")  # which a bound fits in each study apart
    check = breakdown(model, trial, **columns_for(model, p_h=None), bounds=[0])
    assert "breakdown value" in report(fit(model, trial, p_h=None), checks=[check]).methods
    ours, theirs = (trial.query(f"study == {s}") for s in (1, 0))
    models = []
    for rows in (theirs, theirs[:-20]):
        earlier = fit(make(EMEE, moderators="x1 + x2"), rows, study=None)
        summary = ExternalEffect.from_estimator(earlier, "pilot")
        models.append(make(PEMEE, external_effects=summary))
    check = breakdown(models[0], ours, **columns_for(models[0]), bounds=[0])
    same, other = (fit(model, ours) for model in models)
    assert "discrepancy on the log scale" in report(same, checks=[check]).methods
    with pytest.raises(ValueError, match="other data"):
        report(other, checks=[check])


def test_latex_has_a_label_and_keeps_titles_whole(fits, tmp_path):
    fits = fits | {"Unadjusted": fits["WCLS-Internal"]}
    latex = report(fits, cells="stderr", caption="Main effects, 50% {x}").as_latex()
    assert re.findall(r"\\label\{.*?\}", latex) == [r"\label{tab:main-effects-50-x}"]
    assert all(rf"\raggedright {word}\strut" in latex for word in [*fits, "Participants"])
    compile_latex(latex, tmp_path)


def test_several_fits_get_a_colour_each_and_thin_limits(trial):
    models = {m: make(PWCLS, moderators="x1 + smoker", max_discrepancy=m) for m in (0, 1, 9)}
    fits = {name: fit(model, trial) for name, model in models.items()}
    ax = plotting.plot_effect(fits, "x1", by="smoker")
    assert not ax.collections
    for j, (model, smoker) in enumerate((m, s) for m in fits.values() for s in (0, 1)):
        lines = [ax.lines[j], *ax.lines[6 + 2 * j : 8 + 2 * j]]
        band = model.predict_interval({"x1": lines[0].get_xdata(), "smoker": smoker})
        assert_allclose(
            [line.get_ydata() for line in lines], band[["estimate", "lower", "upper"]].T
        )
        assert {line.get_color() for line in lines} == {ax.lines[j - smoker].get_color()}
        assert {line.get_linestyle() for line in lines} == {["-", "--"][smoker]}
    assert len({line.get_color() for line in ax.lines[:6]}) == 3


def test_sensitivity_says_that_it_barely_tests_a_slope(trial):
    sloped, level = (
        sensitivity(make(PWCLS, moderators=m), trial, **COLUMNS, shifts=[0.1]) for m in ("x1", "1")
    )
    for text in (
        str(sloped),
        sloped._repr_html_(),
        plotting.plot_sensitivity(sloped, "x1").get_title(),
    ):
        assert "diagnostics.breakdown" in text
    assert "breakdown" not in str(level)
    assert not plotting.plot_sensitivity(sloped, "Intercept").get_title()


def test_a_test_of_shared_effects_names_only_the_fits_with_its_moderators(df):
    models = {"narrow": make(PWCLS), "wide": make(PWCLS, shared_moderators="x1 + x2 + x3")}
    fits = {title: fit(model, df) for title, model in models.items()}
    check = shared_effects_test(fits["narrow"], df, **COLUMNS)
    assert "For “narrow”, a Wald test" in report(fits, checks=[check]).methods
    assert "For these data, a Wald test" in report(fits["wide"], checks=[check]).methods
