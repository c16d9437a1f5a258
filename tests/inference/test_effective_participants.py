"""The effective number of participants, and the degrees of freedom that follow from it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn import clone

from examples.validation._scenarios import (
    ROLES,
    arguments,
    awkward,
    heavy_users,
    rare_level,
    younger_external,
)
from skmrt import (
    AWCLS,
    DCEE,
    ETWCLS,
    MCEE,
    PETWCLS,
    PWCLS,
    WCLS,
    ExternalEffect,
    MetaEstimator,
    pool_imputations,
)
from skmrt.diagnostics import breakdown, effect_size, shared_effects_test
from skmrt.equations.clusters import Clusters
from skmrt.exceptions import FewParticipantsWarning
from skmrt.simulation import evaluate
from tests.support import COLUMNS, STEPS, arm_columns, ignoring, small_trial

EFFECTIVE = {"df_method": "effective"}
COMMON = {"controls": "w", "internal": 0}
GIVEN = ROLES | {"availability": "free"}
quiet = ignoring("SkmrtWarning")


def by_hand(parts, contrasts):
    """n* from each participant's part of the working covariance."""
    parts = [contrasts @ part @ contrasts.T for part in parts]
    root, k = np.linalg.inv(linalg.sqrtm(sum(parts))), len(contrasts)
    white = [root @ part @ root for part in parts]
    return k * (k + 1) / sum(np.trace(w @ w) + np.trace(w) ** 2 for w in white)


def each_by_hand(parts):
    return [by_hand(parts, row[None]) for row in np.eye(len(parts[0]))]


def squares(rows, *columns, by=("study", "id")):
    """Each participant's Σff'."""
    designs = (np.c_[np.ones(len(own)), own[list(columns)]] for _, own in rows.groupby(list(by)))
    return [f.T @ f for f in designs]


def sandwiched(parts):
    inverse = np.linalg.inv(sum(parts))
    return [inverse @ part @ inverse for part in parts]


def with_rare_trait():
    frame = awkward(0)
    return frame.assign(rare=1.0 * (frame["id"] < np.where(frame["study"], 6, 3)))


def test_heartsteps(heartsteps):
    model = WCLS("location", controls="log_steps30pre", p_r=0.6, **EFFECTIVE)
    model.fit(heartsteps, **STEPS)
    assert_allclose(model.effective_participants_, [22.779791, 31.763612, 27.467197], atol=1e-6)
    assert_allclose(model.summary().table["df"], [21.779791, 30, 26.467197], atol=1e-6)
    test = model.wald_test("location")
    assert test.df_denominator == pytest.approx(30.587187 - 2, abs=1e-6)
    scaled = test.statistic * 28.587187 / (2 * 29.587187)
    assert test.pvalue == pytest.approx(stats.f.sf(scaled, 2, 28.587187))

    model.set_params(moderators="few", df_method="standard")
    with pytest.warns(FewParticipantsWarning, match=r"'few' rests on about 3\.5 .*'effective'"):
        model.fit(heartsteps.assign(few=1 * (heartsteps["user"] <= 3)), **STEPS)
    assert_allclose(model.effective_participants_, [33.542876, 3.526171], atol=1e-6)


@pytest.mark.parametrize("can_hold", [False, True])
def test_three_arms_by_hand(can_hold, monkeypatch):
    monkeypatch.setattr(Clusters, "can_hold", lambda self, width: can_hold)
    frame, p = small_trial(n_arms=3).query("study == 1"), np.array([0.3, 0.2])
    model = WCLS("x1", controls="1", p_r={0: 0.5, 1: 0.3, 2: 0.2}, **EFFECTIVE)
    model = pickle.loads(pickle.dumps(model.fit(frame, **COLUMNS | {"p_h": arm_columns(3)})))
    u = np.diag(p) - np.outer(p, p)
    parts = sandwiched([np.kron(u, part) for part in squares(frame, "x1", by=["user_id"])])
    assert_allclose(model.effective_participants_, each_by_hand(parts))
    slopes = np.eye(4)[[1, 3]]
    # The standard rule gives 20 − 4 − 2 degrees of freedom.
    for tested in (slopes, np.eye(4)[[0, 1]]):
        nu = min(14, by_hand(parts, tested) - 1)
        assert model.wald_test(tested).df_denominator == pytest.approx(nu - 1)


@quiet
def test_rows_and_a_summary_by_hand():
    frame = with_rare_trait()
    pilot = WCLS("rare", **COMMON, p_r=0.5).fit(
        frame.assign(study=0, id=frame["id"] + 30 * frame["study"]), **GIVEN
    )
    summary = ExternalEffect.from_estimator(pilot, "pilot")
    model = PWCLS("rare", "rare", **COMMON, p_r=0.5, external_effects=summary).fit(frame, **GIVEN)
    rows = squares(frame.query("free == 1"), "rare")
    parts = sandwiched(rows + [sum(rows) / len(rows)] * len(rows))
    assert_allclose(model.effective_participants_, each_by_hand(parts))


@quiet
def test_a_study_counts_by_its_lambda():
    frame = with_rare_trait()
    counts = [
        PWCLS("rare", "rare", **COMMON, max_discrepancy=bound)
        .fit(frame, **GIVEN)
        .effective_participants_
        for bound in (0, 0.5, np.inf)
    ]
    assert (np.diff(counts, axis=0) < 0).all()
    assert_allclose(
        counts[-1],
        each_by_hand(sandwiched(squares(frame.query("free == 1 and study == 0"), "rare"))),
    )


@quiet
@pytest.mark.parametrize(
    ("model", "y", "rows"),
    [
        (PETWCLS("rare", "rare + x", **COMMON), "y", "free == 1"),
        (
            MetaEstimator(
                [("a", PWCLS("rare", "rare + x", **COMMON)), ("b", WCLS("rare", **COMMON))]
            ),
            "y",
            "free == 1",
        ),
        (DCEE("rare", **COMMON), "final", "free >= 0"),
        (MCEE("rare", mediator="m", **COMMON), "final", "free >= 0"),
    ],
)
def test_every_table_follows_the_internal_rows(model, y, rows):
    frame = with_rare_trait()
    standard = clone(model).fit(frame, **GIVEN | {"y": y})
    model = clone(model).set_params(**EFFECTIVE).fit(frame, **GIVEN | {"y": y})
    parts = sandwiched(squares(frame.query(f"study == 0 and {rows}"), "rare"))
    for fit in (standard, model):
        assert_allclose(fit.effective_participants_[:2], each_by_hand(parts))
    assert any("'effective'" in warning for warning in standard.warnings_)
    assert not any("'effective'" in warning for warning in model.warnings_)
    assert_allclose(model.cov_, standard.cov_)

    df = by_hand(parts, np.ones((1, 2))) - 1
    at_level = model.effect_table({"rare": 1}).iloc[0]
    assert at_level["df"] == pytest.approx(df)
    half_width = at_level["upper"] - at_level["estimate"]
    assert half_width == pytest.approx(stats.t.isf(0.025, df) * at_level["stderr"])
    band = model.predict_interval({"rare": [0, 1]}, simultaneous=True)
    assert (band["upper"] - band["estimate"] >= stats.t.isf(0.025, df) * band["stderr"]).all()


@quiet
def test_the_tools_around_a_fit_use_the_rule():
    frame = with_rare_trait()
    model = PWCLS("rare", "rare", **COMMON, **EFFECTIVE, max_discrepancy=0.3).fit(frame, **GIVEN)
    expected = model.summary().table
    assert expected.loc["rare", "df"] == pytest.approx(model.effective_participants_[1] - 1)
    assert model.df_ == expected["df"].min()
    pd.testing.assert_frame_equal(
        breakdown(model, frame, **GIVEN, bounds=[0.3]).table.loc[0.3], pd.DataFrame(expected)
    )
    assert_allclose(
        effect_size(model, frame, **GIVEN)["df"], model.effect_table({"rare": [0, 1]})["df"]
    )

    inside, outside = (
        sandwiched(squares(frame.query(f"free == 1 and study == {s}"), "rare")) for s in (0, 1)
    )
    differences = shared_effects_test(model, frame, **GIVEN).differences
    assert differences["df"].iloc[1] == pytest.approx(each_by_hand(inside + outside)[1] - 1)

    controls = WCLS(controls="rare", internal=0, **EFFECTIVE).fit(frame, **GIVEN).control_table()
    assert controls.loc["rare", "df"] == pytest.approx(each_by_hand(inside)[1] - 1, rel=0.05)


@quiet
def test_a_linked_curve_and_pooled_imputations():
    frame, options = with_rare_trait(), COMMON | EFFECTIVE
    projected = PWCLS("rare", "rare + home", **options).fit(frame, **GIVEN)
    linked = AWCLS("rare", "rare + home", **options, links={"home": "logit"}).fit(frame, **GIVEN)
    assert_allclose(
        linked.effect_table({"rare": 1})["df"], projected.effect_table({"rare": 1})["df"]
    )

    draws = np.random.default_rng(0).normal(0, 0.1, (3, len(frame)))
    fits = [WCLS("rare", **options).fit(frame.assign(y=frame["y"] + d), **GIVEN) for d in draws]
    pooled = pool_imputations(fits)
    assert_allclose(pooled.effective_participants_, fits[0].effective_participants_)
    assert pooled.contrast("rare")["df"].item() == pytest.approx(fits[0].df_)
    with pytest.raises(ValueError, match="df_method"):
        pool_imputations([*fits, WCLS("rare", **COMMON).fit(frame, **GIVEN)])


@quiet
def test_fitted_members_must_have_kept_their_participants():
    frame = with_rare_trait()
    members = {"own": WCLS("rare", **COMMON), "borrowed": PWCLS("rare", "rare", **COMMON)}
    members = {name: member.fit(frame, **GIVEN) for name, member in members.items()}
    with pytest.raises(ValueError, match="Fit the members so"):
        MetaEstimator.from_fitted(members, **EFFECTIVE)


def test_the_mean_effect_of_equal_lengths_keeps_its_interval():
    given = arguments(rare_level(0))
    standard, effective = (WCLS(**COMMON, **more).fit(**given) for more in ({}, EFFECTIVE))
    assert effective.effective_participants_ == pytest.approx(30)
    assert_allclose(effective.conf_int(), standard.conf_int())


@quiet
def test_a_participant_with_no_outcome_carries_nothing():
    given = arguments(rare_level(0, (24, 6)))
    frame = given["X"].assign(y=lambda rows: rows["y"].mask(rows["id"] > 26))
    model = WCLS("0 + group", **COMMON, missing="weight", missingness_model="1")
    assert model.fit(**given | {"X": frame}).effective_participants_[1] == pytest.approx(
        3, abs=0.01
    )


def test_a_level_of_three_people_is_covered():
    models = {"effective": WCLS("group", **COMMON, **EFFECTIVE)}
    table = evaluate(
        models, lambda random_state: rare_level(random_state), 200, random_state=0, progress=False
    )
    assert (table["coverage"] > 0.93).all()


@quiet
def test_heavy_users_are_warned_of_until_each_person_counts_alike():
    warned = []
    for seed in range(20):
        given = arguments(heavy_users(seed))
        rows = given["X"].query("study == 0").groupby("id").size()
        text = " ".join(WCLS(**COMMON).fit(**given).warnings_)
        warned.append("supply most of the rows" in text)
        assert warned[-1] == (rows.sum() ** 2 / (rows**2).sum() < 12.5)
    assert np.mean(warned) > 0.5
    weight = 1 / given["X"].groupby(["study", "id"])["y"].transform("size")
    model = WCLS(**COMMON).fit(**given, sample_weight=weight)
    assert model.effective_participants_ == pytest.approx(25)
    assert not model.warnings_


@quiet
def test_a_tilted_estimate_counts_its_participants_as_they_are_weighted():
    given = arguments(younger_external(0))
    model = ETWCLS("1", "age", **COMMON, include_internal=False).fit(**given)
    X = given["X"]
    odds = np.exp(smf.logit("I(1 - study) ~ age", X).fit(disp=0).fittedvalues)[X["study"] == 1]
    shares = odds.groupby(X["id"]).sum() / odds.sum()
    assert_allclose(model.effective_participants_, 1 / np.sum(shares**2))
