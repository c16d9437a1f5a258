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


def stamped(df, zone=None):
    """Give each row a time between 06:00 and 23:00 of its day, over a change of the clocks."""
    seconds = np.random.default_rng(0).uniform(6 * 3600, 23 * 3600, len(df)).round(3)
    moments = pd.Timestamp("2024-03-05") + pd.to_timedelta(df["day"] * 86400 + seconds, unit="s")
    return df.assign(at=moments.dt.tz_localize(zone))


def found_on_days(record):
    flags = record.flags[["kind", "participant", "time"]].to_numpy().tolist()
    start = pd.Timestamp("2024-03-05")
    is_date = record.time_name == "at"
    return [[k, p, (t - start).days if is_date and t is not None else t] for k, p, t in flags]


SPELLINGS = {
    "zoned": lambda at: at,
    "text": lambda at: at.map(pd.Timestamp.isoformat),
    "objects": lambda at: at.astype(object),
    "periods": lambda at: at.dt.tz_localize(None).dt.to_period("D"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Tokyo"])
@pytest.mark.parametrize("days", [7, 30])
def test_timestamps_give_the_flags_of_day_numbers(df, days, zone, spelling):
    df = stamped(df[df["day"] < days], zone)
    df = df.assign(a=df.a & (df.day != 4), y=df.y.mask((df.id == 7) & (df.day > 1)))
    df = pd.concat([df, df.query("id == 3 and day == 2")])
    expected = found_on_days(describe(df, covariates="w"))
    assert ["randomization", None, 4] in expected
    assert ["dropout", 7, 1] in expected
    assert ["repeated time", 3, 2] in expected
    df["at"] = SPELLINGS[spelling](df["at"])
    assert found_on_days(describe(df, time="at", covariates="w")) == expected


def test_an_outage_is_found_in_days_with_fractions(df):
    fine = df["day"] + np.random.default_rng(0).random(len(df))
    flags = describe(df.assign(a=df.a & (df.day != 4), day=fine)).flags
    assert flags["time"].dropna().tolist() == [4]


@pytest.mark.parametrize("share", [0, 0.01, 0.08, 0.12, 0.3, 1])
@pytest.mark.parametrize("time", ["day", "at"])
@pytest.mark.parametrize("outcome", ["number", "yes or no"])
def test_copies_are_counted_however_common(df, share, time, outcome):
    df = stamped(df if outcome == "number" else df.assign(y=df["y"] > 0))
    copies = df.sample(frac=share, random_state=0)
    flags = describe(pd.concat([df, copies]), time=time).flags.query("kind == 'repeated time'")
    counts = flags["finding"].str.extract(r"has (\d+) extra")[0].astype(int)
    assert dict(zip(flags["participant"], counts, strict=True)) == dict(copies["id"].value_counts())


def test_copies_with_record_numbers_of_their_own(df):
    twice = pd.concat([df, df], ignore_index=True).reset_index()
    assert (describe(twice).flags["kind"] == "repeated time").sum() == 30


@pytest.mark.parametrize("p", [0.05, 0.5, 0.9])
def test_rows_that_agree_by_chance_are_no_copies(p):
    df = recorded(1, 30, p)[["id", "day", "free", "p", "a", "y"]]
    message = np.where(df["a"], np.resize(list("abcdefg"), len(df)), "none")
    for y in (df["y"] > 0, df["y"] > 3, df.groupby(["id", "day"])["y"].transform("first")):
        assert "repeated time" not in set(describe(df.assign(y=y, message=message)).flags["kind"])


@pytest.mark.parametrize("time", ["day", "at"])
def test_a_row_with_no_time_is_counted_but_not_by_time(df, time):
    df = stamped(df)
    found = describe(df.assign(**{time: df[time].where(df["free"])}), time=time)
    assert found.flags.empty
    assert found.by_study["decision_points"].item() == len(df)
    assert found.by_time["decision_points"].tolist() == df.groupby("day")["free"].sum().tolist()
    found = describe(df.assign(**{time: df[time].mask(df["id"] == 29)}), time=time)
    lacking = df.query("id == 29")["free"].sum()
    assert found.flags["finding"].tolist() == [f"The time is missing on {lacking} rows."]
    assert plot_trial(found).images[0].get_array().shape[:2] == (30, 30)
    pyplot.close("all")


def test_the_probability_of_the_arm_received_is_named(heartsteps):
    received = np.where(heartsteps["send"], 0.6, 0.4)
    assert "arm received" in " ".join(
        describe_trial(heartsteps, **STEPS | {"p_h": received}).flags["finding"]
    )


def test_a_p_h_that_is_wholly_blank_is_flagged(df):
    assert "missing value" in set(describe(df.assign(p=np.nan)).flags["kind"])


def test_a_coarser_copy_of_the_treatment_is_no_covariate(heartsteps):
    rows = heartsteps.assign(any_message=1 * (heartsteps["suggestion"] != "none"))
    p_h = {"none": 0.4, "walking": 0.3, "antisedentary": 0.3}
    found = describe_trial(
        rows,
        "log_steps30",
        "suggestion",
        groups="user",
        p_h=p_h,
        availability="available",
        reference="none",
    )
    assert "any_message" not in found.balance.to_string()
    assert "log_steps30pre" in found.balance.to_string()
