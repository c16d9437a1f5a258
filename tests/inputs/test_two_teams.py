"""Two trials that two teams coded, in one frame."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression

from examples.validation import _scenarios as designs
from examples.validation._scenarios import ROLES
from skmrt import DRWCLS, ETWCLS, PEMEE, PWCLS, WCLS, ExternalEffect, diagnostics, report
from skmrt.diagnostics import describe_trial
from skmrt.exceptions import CodingWarning, MissingDataWarning, SkmrtWarning
from tests.support import assert_same, ignoring

COMMON = {"controls": "w", "internal": 0}
KINDS = {"coding", "units", "same people"}


@pytest.fixture
def two():
    rng, each = np.random.default_rng(0), {"effect": designs.usual}
    frame = designs.trial(0, None, each | {"n": 30}, each | {"n": 40})["X"]
    return frame.assign(
        place=rng.choice(["home", "work", "other"], len(frame)),
        alone=pd.Series(rng.random(len(frame)) < 0.5, dtype=object),
        sex=frame["id"] % 2,
        mood=rng.integers(0, 5, len(frame)),
        event=rng.binomial(1, 0.3, len(frame)),
    )


def recoded(frame, column, change):
    theirs = frame["study"] == 1
    return pd.concat(
        [frame[~theirs], frame[theirs].assign(**{column: lambda d: d[column].map(change)})]
    )


def flagged(frame, **roles):
    flags = describe_trial(frame, **ROLES | roles).flags
    return flags.loc[flags["kind"].isin(KINDS), "finding"].tolist()


CODINGS = [
    ("place", lambda v: v[0].upper(), "'home', 'other', 'work' in study 0, but 'H', 'O', 'W' in"),
    ("place", lambda v: v.replace("work", "job"), "'work' in study 0, but 'home', 'job', 'other'"),
    ("alone", lambda v: "yes" if v else "no", "False, True in study 0, but 'no', 'yes'"),
    ("sex", lambda v: v + 1, "coded 0/1 in study 0, but 1/2"),
    ("sex", lambda v: 2 * v - 1, "coded 0/1 in study 0, but -1/1"),
    ("mood", lambda v: v + 1, "coded 0 to 4 in study 0, but 1 to 5"),
]


@pytest.mark.parametrize(("column", "change", "words"), CODINGS)
@ignoring("OverlapWarning")
def test_other_codings_are_named_alike_by_fit_and_by_describe_trial(two, column, change, words):
    frame = recoded(two, column, change)
    with pytest.warns(CodingWarning, match=f"'{column}'.*{words}.*[Rr]ecode") as caught:
        PWCLS("1", column, **COMMON, max_discrepancy=0.05).fit(frame, **ROLES)
    assert flagged(frame) == [str(caught.pop(CodingWarning).message)]


@pytest.mark.parametrize(("column", "change", "words"), CODINGS)
def test_a_tilt_does_not_answer_a_coding_fault_with_another_method(two, column, change, words):
    frame, model = recoded(two, column, change), ETWCLS("1", column, **COMMON)
    for call in (
        lambda: model.fit(frame, **ROLES).summary(),
        lambda: diagnostics.overlap(model, frame, **ROLES),
    ):
        with pytest.warns(SkmrtWarning) as caught:
            try:
                said = str(call())
            except ValueError as error:
                said = str(error)
        said = " ".join([*said.split(), *(str(warning.message) for warning in caught)])
        assert "ecode" in said
        assert "use pwcls" not in said.casefold()


def test_a_level_or_a_trait_that_one_study_alone_has_is_no_fault(two):
    ours = two["study"] == 0
    frame = two.assign(
        place=two["place"].mask(ours & (two["x"] > 1), "gym"),
        mood=two["mood"].mask(~ours & (two["mood"] == 4), 5),
        laboratory=np.where(ours, "north", "south"),
    )
    assert not flagged(frame)
    assert not PWCLS("1", "place + mood", **COMMON).fit(frame, **ROLES).warnings_


@pytest.mark.parametrize("column", ["place", "mood"])
def test_text_in_one_study_and_numbers_in_the_other(two, column):
    frame = recoded(
        two, column, {"home": 1, "work": 2, "other": 3} | {0: ".", 1: 1, 2: 2, 3: 3, 4: 4}
    )
    with pytest.raises(
        ValueError, match=f"'{column}' holds numbers in study.*text in study"
    ) as error:
        PWCLS("1", column, **COMMON).fit(frame, **ROLES)
    (finding,) = flagged(frame)
    assert str(error.value).startswith(finding)


def test_a_treatment_in_two_codings(two):
    for call in (PWCLS("1", "1", **COMMON).fit, describe_trial):
        with pytest.raises(ValueError, match="arms 0, 1 in study 0, but 1, 2 in study 1.*recode"):
            call(recoded(two, "a", lambda a: a + 1), **ROLES)
        call(recoded(two, "a", lambda a: "yes" if a else "no"), **ROLES)


def test_a_shifted_outcome_does_not_bias_a_difference(two):
    frame = recoded(two, "mood", lambda y: y + 1)
    model = PWCLS("1", "1", **COMMON, max_discrepancy=0.1)
    assert not model.fit(frame, **ROLES | {"y": "mood"}).warnings_


def test_people_twice_in_one_study_are_flagged(two):
    ours = two[two["study"] == 0]
    (finding,) = flagged(
        pd.concat([ours, ours[ours["id"] < 10].assign(id=lambda d: d["id"] + 500)])
    )
    assert finding.startswith("10 of the 40 participants")


@pytest.mark.parametrize("factor", [10, 1 / 60])
@ignoring("DiscrepancyWarning", "PrecisionWarning")
def test_an_outcome_in_other_units(two, factor):
    frame = recoded(two, "y", lambda y: y * factor)
    with pytest.warns(CodingWarning, match="'y'.*other units.*convert"):
        PWCLS("1", "1", **COMMON).fit(frame, **ROLES)
    assert "other units" in flagged(frame)[0]
    PWCLS("1", "1", **COMMON, max_discrepancy=np.inf).fit(frame, **ROLES)
    with pytest.warns(CodingWarning, match="'event'.* coded 0/1 in study 0, but 1/2"):
        PEMEE("1", "1", **COMMON).fit(
            recoded(two, "event", lambda y: y + 1), **ROLES | {"y": "event"}
        )


@pytest.mark.parametrize("y", ["y", "event"])
@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("n", [1, 20])
def test_the_same_people_twice(two, y, is_shuffled, n):
    again = two[(two["study"] == 0) & (two["id"] < n)].assign(study=1, id=lambda d: d["id"] + 100)
    again["y"] = again["y"].astype("float32")
    frame = pd.concat([two, again.sample(frac=1, random_state=0) if is_shuffled else again])
    if y == "event":  # 25 yes/no rows are not quite enough among so many pairs
        frame = pd.concat([frame, frame.assign(day=frame["day"] + 25, x=-frame["x"])])
    words = f"{n} of the {40 + n} participants of study 1 .* as 100 has those of 0"
    with pytest.warns(CodingWarning, match=words):
        PWCLS("1", "day", **COMMON).fit(frame, **ROLES | {"y": y})
    assert len(flagged(frame, y=y)) == 1


def test_short_records_that_coincide_are_not_flagged():
    for days, p in ((3, 0.5), (8, 0.5), (30, 0.03)):
        frame = designs.trial(
            0, None, *[{"n": 300, "days": days, "p": p, "effect": lambda d: 0}] * 2
        )["X"]
        assert not flagged(frame[["id", "study", "a", "p"]].assign(y=1 * (frame["y"] > 2)))


def test_a_summary_of_a_study_in_x(two):
    pilot = WCLS(controls="w", internal=1).fit(two, **ROLES)
    model = PWCLS(
        "1", "1", **COMMON, external_effects=ExternalEffect.from_estimator(pilot, "pilot")
    )
    with pytest.warns(CodingWarning, match="exactly the size of study 1"):
        model.fit(two, **ROLES)
    assert not model.fit(two[two["study"] == 0], **ROLES).warnings_
    twin = designs.unlike(1)["X"]  # other people, in a design of the same size
    assert not model.fit(twin, **ROLES).warnings_


def test_rs_na_as_polars_reads_it(two, tmp_path):
    two.assign(place=two["place"].mask(two["x"] > 1)).to_csv(tmp_path / "r.csv", na_rep="NA")
    frame = pl.read_csv(tmp_path / "r.csv")
    with pytest.warns(MissingDataWarning, match="'place' has the level 'NA'.*null_values"):
        WCLS(controls="place", internal=0).fit(frame, **ROLES)
    assert describe_trial(frame, **ROLES).flags["finding"].str.contains("level 'NA'").sum() == 1


def test_the_comparison_is_a_papers_first_table(two):
    two["mood"] = two["mood"].mask(two["study"] == 1)
    found, groups = describe_trial(two, **ROLES), two.groupby("study")
    assert_allclose(found.comparison.loc["y"][:4], groups["y"].agg(["mean", "std", "min", "max"]).T)
    at_home = (two["place"] == "home").groupby(two["study"]).mean()
    assert_allclose(found.comparison.loc["place", "share of 'home'"], at_home)
    assert found.comparison.loc["mood", "share missing"].tolist() == [0, 1]
    assert "share of 'home'" in str(found)


def test_the_real_studies_and_the_designs_are_quiet(shared):
    laboratories = {"y": "outcome", "A": "treatment", "groups": "participant", "p_h": None}
    real = {
        "heartsteps": {"y": "steps30", "A": "send", "study": "age_group", "groups": "user"},
        "drinkless": {"y": "opened_1h", "A": "send", "study": "gender", "groups": "user"},
        "ml3_stroop": laboratories,
        "manybabies1": laboratories,
    }
    for name, roles in real.items():
        assert not flagged(pd.read_csv(shared / f"{name}.csv"), **{"p_h": None} | roles), name
    simulated = [
        designs.engagement,
        designs.many_skewed,
        designs.short_external,
        designs.rare_events,
    ]
    assert not any(flagged(design(0)["X"]) for design in simulated)
    assert not flagged(designs.awkward(0), availability="free")


@pytest.mark.parametrize("lacking", [0, 1])
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_control_that_one_study_never_measured_is_used_where_it_was(two, lacking, missing):
    measured = two["study"] != lacking
    frame = two.assign(w=(two["w"] + 50).where(measured), place=two["place"].where(measured))
    model = PWCLS("1", "home", controls="w + place", internal=0, missing=missing)
    by_hand = two.assign(w=two["w"].where(measured, 7), place=two["place"].where(measured, "work"))
    wanted = PWCLS("1", "home", controls="w + place + study", internal=0).fit(by_hand, **ROLES)
    assert_same(model.fit(frame, **ROLES), wanted)
    assert_allclose(model.score(frame[~measured], "y"), wanted.score(by_hand[~measured], "y"))
    found = report(model, labels={"w": "Weather"}).methods
    assert (
        f"Weather was not measured in study “{lacking}”, so it was used only where it was" in found
    )
    assert "No value in use was missing" not in found
    assert "The control place was not measured" in " ".join(model.summary().notes)


@pytest.mark.parametrize(
    "model",
    [
        WCLS(internal=0),
        PWCLS("1", "home", internal=0, max_discrepancy=0.1),
        PWCLS("1", "home", internal=0, controls_by_study=True, outcome_model=LinearRegression()),
        DRWCLS("1", "home", internal=0),
    ],
)
def test_an_internal_study_that_lacks_a_control_is_fitted_as_without_it(two, model):
    frame = two.assign(z=np.exp(two["x"]).where(two["study"] == 1))
    model.set_params(controls="w + ns(log(z), df=3)").fit(frame, **ROLES)
    assert "z was not measured in study 0" in " ".join(model.summary().notes)
    if isinstance(model, WCLS):
        assert_same(model, WCLS(**COMMON).fit(two, **ROLES))
    else:
        assert model.stderr_ < WCLS(**COMMON).fit(two, **ROLES).stderr_
        assert diagnostics.shared_effects_test(model, frame, **ROLES).pvalue > 0.01


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_moderator_that_a_study_lacks_is_refused_and_scattered_gaps_still_are(two, missing):
    frame = two.assign(x=two["x"].where(two["study"] == 0))
    with pytest.raises(
        ValueError, match="'x' is missing on every row of study 1.*shared_moderators"
    ):
        PWCLS("1", "x", **COMMON, missing=missing).fit(frame, **ROLES)
    frame.loc[3, "x"] = np.nan
    with pytest.raises(ValueError, match=r"'x' is missing \(NaN\) in 1 row"):
        PWCLS("1", "1", controls="x", internal=0).fit(frame, **ROLES)


@pytest.mark.parametrize("model", ["w", HistGradientBoostingClassifier(max_iter=3)])
def test_a_named_model_of_missingness_lets_each_studys_arms_differ(model):
    given = designs.arguments(designs.prompted_response(0, level=2))
    default, named = (
        PWCLS("1", "home", **COMMON, missing="weight", missingness_model=m).fit(**given)
        for m in (None, model)
    )
    assert abs(named.coef_ - default.coef_) < 0.5 * default.stderr_
