import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from examples.validation._scenarios import recorded
from skmrt import WCLS
from skmrt.diagnostics import describe_trial
from skmrt.exceptions import ProbabilityWarning
from skmrt.inputs.adherence import contradicted
from skmrt.plotting import plot_trial
from tests.support import COLUMNS, STEPS, arm_columns, small_trial

ROLES = {"y": "y", "A": "a", "groups": "id", "p_h": "p", "availability": "free"}


@pytest.fixture
def df():
    return recorded(0, 30, None)


def describe(df, **changes):
    return describe_trial(df, **ROLES | {"time": "day"} | changes)


def test_the_counts_are_those_of_pandas(df):
    on = df["free"]
    by_row = pd.DataFrame({
        "decision_points": 1, "available": on, "treated": df["a"], "expected": on * df["p"],
        "missing": on & df["y"].isna(), "missing[1]": df["a"] & df["y"].isna(),
    })  # fmt: skip
    before, found = df.copy(), describe(df.sample(frac=1, random_state=0))
    assert_allclose(found.by_study[by_row.columns], [by_row.sum()])
    assert_allclose(found.by_participant[by_row.columns], by_row.groupby(df["id"]).sum())
    assert_allclose(found.by_time[by_row.columns], by_row.groupby(df["day"]).sum())
    assert_allclose(found.by_participant["last_outcome"], df.dropna().groupby("id")["day"].max())
    assert "Nothing is flagged" in str(found)
    pd.testing.assert_frame_equal(df, before)


def test_balance_weights_the_arms_by_their_probabilities(df):
    on, found = df[df["free"]], describe(df, covariates="w").balance.iloc[0]
    means = [np.average(on["w"], weights=w) for w in (~on["a"] / (1 - on["p"]), on["a"] / on["p"])]
    assert_allclose(found[["reference_mean", "mean"]].astype(float), means)
    assert_allclose(found["difference"], np.diff(means)[0] / on["w"].std(ddof=0))
    assert describe(df, p_h=0.4, covariates="w").balance["flagged"].item()
    moved = describe(df.assign(w=100 + 3 * df["w"]), covariates="w").balance.iloc[0]
    assert_allclose(moved["pvalue"], found["pvalue"])


FAULTS = {
    "never treated": (lambda d: d.assign(a=d.a & (d.id != 7)), "randomization", 7, None),
    "outage": (lambda d: d.assign(a=d.a & (d.day != 9)), "randomization", None, 9),
    "unavailable": (
        lambda d: d.assign(free=d.free & ((d.id != 7) | (d.day != 28))),
        "treated while unavailable", 7, 28,
    ),
    "repeated": (lambda d: pd.concat([d, d.query("id == 7 and day == 3")]), "repeated time", 7, 3),
    "by arm": (lambda d: d.assign(y=d.y.mask(d.a & (d.index % 7 == 0))), "missingness", None, None),
    "dropout": (lambda d: d.assign(y=d.y.mask((d.id == 7) & (d.day > 12))), "dropout", 7, 12),
    "imbalance": (lambda d: d.assign(w=d.w + 0.4 * d.a), "imbalance", None, None),
    "no p_h": (lambda d: d.assign(p=d.p.mask(d.index < 9)), "missing value", None, None),
}  # fmt: skip


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_flagged_where_it_is_and_nothing_else(df, fault):
    spoil, *expected = FAULTS[fault]
    flags = describe(spoil(df), covariates="w").flags
    flags = flags[~flags["finding"].str.startswith("Participants were")]  # the study's total
    assert flags[["kind", "participant", "time"]].to_numpy().tolist() == [expected]


def test_the_limit_is_the_exact_binomial_tail_shared_among_the_groups():
    counts = np.arange(41)
    found = contradicted(np.full(41, 40), counts[None], np.full((1, 41), 12.0), 0.05)
    tails = np.minimum(stats.binom.cdf(counts, 40, 0.3), stats.binom.sf(counts - 1, 40, 0.3))
    assert found[0].tolist() == (2 * tails < 0.05 / 41).tolist()


def test_several_studies_and_arms():
    df = small_trial(n_arms=3)
    found = describe_trial(df, **COLUMNS | {"p_h": arm_columns(3)}).by_study.sort_index()
    assert_allclose(found["expected[2]"], df.groupby("study")["p_h_2"].sum())
    assert_allclose(found["treated[2]"], (df["a"] == 2).groupby(df["study"]).sum())


def test_heartsteps_user_29_stops_giving_steps(heartsteps):
    found = describe_trial(heartsteps, **STEPS | {"y": "steps30"}, time="day")
    assert "Participant 29 has no outcome after day 16" in " ".join(found.flags["finding"])
    assert "randomization" not in set(found.flags["kind"])


def test_fit_warns_of_a_participant_who_was_never_treated(heartsteps):
    never = heartsteps.assign(send=heartsteps["send"] * (heartsteps["user"] != 1))
    with pytest.warns(ProbabilityWarning, match="describe_trial"):
        WCLS(controls="log_steps30pre").fit(never, **STEPS)


def test_the_plot_shows_the_rates_and_names_a_flagged_participant_among_many():
    df = recorded(0, 600, 0.6, 2)
    df["a"] &= df["id"] != 345
    ax = plot_trial(describe(df))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["345"]
    treated = ax.figure.axes[1].lines[0].get_ydata()
    assert_allclose(treated, df[df["free"]].groupby("day")["a"].mean())
    pyplot.close("all")
