import io
import sys

import numpy as np
import pytest
from matplotlib import pyplot, rc_context
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmrt import PEMEE, PETWCLS, PWCLS, WCLS, diagnostics, plotting
from skmrt.exceptions import LabelWarning
from tests.support import COLUMNS, arm_columns, fit, make, small_trial


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn(ax):
    """Return the SVG, in which text that was not typeset stands whole."""
    with rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    return svg.getvalue().replace("&lt;", "<").replace("&gt;", ">")


PLOTS = {
    "effect": lambda m, d, n, ax: plotting.plot_effect(m, n, ax=ax),
    "effect by": lambda m, d, n, ax: plotting.plot_effect(m, "place", by=n, ax=ax),
    "effect held": lambda m, d, n, ax: plotting.plot_effect(m, "place", ax=ax),
    "forest": lambda m, d, n, ax: plotting.plot_forest(m, ax=ax),
    "forest of methods": lambda m, d, n, ax: plotting.plot_forest({n: m}, "Intercept", ax=ax),
    "influence": lambda m, d, n, ax: plotting.plot_influence(m, n, ax=ax),
    "overlap": lambda m, d, n, ax: plotting.plot_overlap(
        diagnostics.overlap(m, d, **COLUMNS), ax=ax
    ),
    "balance": lambda m, d, n, ax: plotting.plot_balance(
        diagnostics.overlap(m, d, **COLUMNS), ax=ax
    ),
    "sensitivity": lambda m, d, n, ax: plotting.plot_sensitivity(
        diagnostics.sensitivity(m, d, **COLUMNS, shifts=[-1, 1]), n, ax=ax
    ),
    "residuals": lambda m, d, n, ax: plotting.plot_residuals(
        diagnostics.residuals(m, d, **COLUMNS), d, n, ax=ax
    ),
}


@pytest.mark.parametrize("name", ["<b>x</b>", "$a_b$", "_x"])
@pytest.mark.parametrize("plot", PLOTS)
def test_plots_take_axes_label_them_and_show_names_as_typed(df, plot, name):
    frame = df.rename(columns={"x1": name}).assign(study=df["study"].map({1: "new", 0: name}))
    model = fit(PETWCLS([name, "place"], "x2", controls="1", internal="new"), frame)
    ax = pyplot.subplots()[1]
    assert PLOTS[plot](model, frame, name, ax) is ax
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    texts = [part.split(">", 1)[1].split("</text>")[0] for part in drawn(ax).split("<text")[1:]]
    assert any(name in text for text in texts)


@pytest.mark.parametrize("method", [PWCLS, PEMEE])
def test_the_curves_and_band_are_the_models(df, method):
    model = fit(make(method, moderators="x1*smoker"), df)
    ax = plotting.plot_effect(model, "x1", by="smoker", alpha=0.1)
    for smoker in (0, 1):
        x, y = ax.lines[smoker].get_data()
        band = model.predict_interval({"x1": x, "smoker": smoker}, alpha=0.1)
        edge = ax.collections[smoker].get_paths()[0].vertices[:, 1]
        assert_allclose(y, band["estimate"])
        assert_allclose([edge.min(), edge.max()], [band["lower"].min(), band["upper"].max()])
    assert_allclose(x[[0, -1]], df.query("study == 1")["x1"].agg(["min", "max"]))


def test_one_curve_for_each_arm():
    model = fit(PWCLS, small_trial(n_arms=3), p_h=arm_columns(3))
    ax = plotting.plot_effect(model, values={"x1": [0, 1]})
    assert_allclose([line.get_ydata() for line in ax.lines[:2]], model.predict({"x1": [0, 1]}).T)


def test_the_forest_shows_the_intervals(df):
    models = {"own": fit(WCLS, df), "pooled": fit(PWCLS, df)}
    bars = np.array(plotting.plot_forest(models, "x1").collections[0].get_segments())
    assert_allclose(bars[:, :, 0], [model.conf_int().loc["x1"] for model in models.values()])


def test_residuals_are_averaged_within_levels(df):
    found = diagnostics.residuals(make(PWCLS), df, **COLUMNS)
    ax = plotting.plot_residuals(found, df, "place")
    means = df.assign(r=found["residual"].to_numpy()).groupby(["study", "place"])["r"].mean()
    assert_allclose(ax.containers[0][0].get_ydata().astype(float), means[1])


def test_an_unknown_moderator(df):
    with pytest.raises(ValueError, match=r"moderator='x2'.*Use one of 'x1'"):
        plotting.plot_effect(fit(PWCLS, df), "x2")


def test_without_matplotlib_the_error_names_the_extra(df, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"skmrt\[plot\]"):
        plotting.plot_forest(fit(PWCLS, df))


def test_a_pipeline_is_drawn_on_the_axis_of_its_input(df):
    X, given = df[["x1", "x2"]], {"A": df["a"], "groups": df["user_id"], "p_h": df["p_h"]}
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), WCLS("x1"))
    pipeline.fit(X, df["y"], **{f"wcls__{name}": value for name, value in given.items()})
    drawn = plotting.plot_effect(pipeline, "x1").lines[0].get_xydata()
    plain = plotting.plot_effect(WCLS("x1").fit(X, df["y"], **given), "x1").lines[0].get_xydata()
    np.testing.assert_allclose(drawn, plain)


def test_close_numbers_have_their_own_legend_entries(df):
    model = fit(WCLS("x1 + year", controls="1"), df.assign(year=2015 + df.index % 3))
    legend = plotting.plot_effect(model, "x1", by="year").get_legend()
    assert [text.get_text()[-4:] for text in legend.get_texts()] == ["2015", "2016", "2017"]


def test_several_fits_share_one_plot_with_a_legend(df):
    models = {"own": fit(WCLS, df), "borrowed": fit(PWCLS, df)}
    ax = plotting.plot_effect(models, "x1")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(models)
    for line, model in zip(ax.lines, models.values(), strict=False):
        assert_allclose(line.get_ydata(), model.predict({"x1": line.get_xdata()}))


def test_each_term_of_a_forest_has_its_own_scale(df):
    first, second = plotting.plot_forest(fit(WCLS, df.assign(x1=df["x1"] * 1e3))).figure.axes
    assert np.ptp(first.get_xlim()) > 100 * np.ptp(second.get_xlim())


def test_a_study_keeps_its_colour(df):
    df = df.assign(study=df["study"].map({1: "new", 0: "earlier"}))
    model = fit(make(PWCLS, internal="new"), df)

    def colours(legend):
        lines = zip(legend.get_texts(), legend.get_lines(), strict=True)
        return {text.get_text(): line.get_color() for text, line in lines}

    by_influence = colours(plotting.plot_influence(model).get_legend())
    trial = plotting.plot_trial(diagnostics.describe_trial(df, **COLUMNS))
    assert by_influence.items() < colours(trial.figure.axes[1].get_legend()).items()


def texts(ax):
    return [part.split(">", 1)[1].split("</text>")[0] for part in drawn(ax).split("<text")[1:]]


def test_plots_take_the_labels_of_a_report():
    frame = small_trial(n_arms=3)
    model = fit(WCLS("place + smoker + x1", controls="1"), frame, p_h=arm_columns(3))
    labels = {"place": "Place", "work": "Office", ("smoker", 1): "Smokes", ("a", 2): "Walk"}
    labels |= {"y": "Steps", "x1": "Stress", "x3": "Of another fit"}
    shown = texts(plotting.plot_effect(model, "place", by="smoker", labels=labels))
    assert {"Place", "Office", "Walk, Smokes", "1, 0", "Effect on Steps"} <= set(shown)
    assert any("Stress = " in text for text in shown)
    ax = plotting.plot_forest(model, "2:place[T.work]", labels=labels)
    assert "Walk × Place: Office (against home)" in ax.get_xlabel()
    with pytest.warns(LabelWarning, match="applied to none"):
        plotting.plot_effect(model, labels={1: "Yes"})


def test_the_arms_of_a_term_share_a_scale_that_holds_them_all():
    frame = small_trial(n_arms=3)
    model = fit(WCLS, frame.assign(y=frame["y"] + 500 * (frame["a"] == 2)), p_h=arm_columns(3))
    limits = [panel.get_xlim() for panel in plotting.plot_forest(model).figure.axes]
    assert limits[0] == limits[2] != limits[1] == limits[3]
    for (low, high), (lower, upper) in zip(limits, model.conf_int().to_numpy(), strict=True):
        assert low < lower < upper < high


def test_a_forest_keeps_two_meanings_of_a_name_apart(df):
    fits = {"mean": fit(make(WCLS, moderators="1"), df), "by x1": fit(WCLS, df)}
    panels = plotting.plot_forest(fits, "Intercept").figure.axes
    assert ["at x1 = 0" in panel.get_xlabel() for panel in panels] == [False, True]


@pytest.mark.parametrize("n_arms", [2, 3])
def test_a_moderator_may_be_named_arm(n_arms):
    frame = small_trial(n_arms=n_arms).rename(columns={"place": "arm"})
    roles = COLUMNS | ({"p_h": arm_columns(3)} if n_arms == 3 else {})
    sizes = diagnostics.effect_size(WCLS("arm", controls="1"), frame, **roles)
    ax = plotting.plot_effect_size(sizes)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["home", "other", "work"]
    points = np.concatenate([bars[0].get_ydata() for bars in ax.containers])
    assert_allclose(points.astype(float), sizes["estimate"])


def test_a_simultaneous_band_is_said_to_hold_within_each_fit(df):
    models = {"own": fit(WCLS, df), "borrowed": fit(PWCLS, df)}
    assert "within each fit" in plotting.plot_effect(models, simultaneous=True).get_title()
    assert "within" not in plotting.plot_effect(models["own"], simultaneous=True).get_title()
