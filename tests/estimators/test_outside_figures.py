"""Figures from the authors' R code, from R's MRTAnalysis 0.3.1, and from a separate prototype."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmrt import DRWCLS, EMEE, ETWCLS, PEMEE, PETWCLS, PWCLS, WCLS
from skmrt.diagnostics import shared_effects_test
from skmrt.exceptions import ProbabilityWarning, WindowWarning
from skmrt.preprocessing import window
from tests.support import TILT, fit, make

STEPS = {"A": "send", "groups": "user", "p_h": 0.6, "availability": "available"}
ONE_STUDY = {"controls": "log_steps30pre", "p_r": 0.6}
P_ARMS = {"none": 0.4, "walking": 0.3, "antisedentary": 0.3}
SUGGESTIONS = STEPS | {"A": "suggestion", "p_h": P_ARMS}
THREE_ARMS = {"controls": "log_steps30pre", "p_r": P_ARMS, "reference": "none"}
TWO_STUDIES = {
    "moderators": "day",
    "controls": "day + location + log_steps30pre",
    "internal": "under30",
    "p_r": 0.6,
}


def check(model, coef, stderr, atol=1e-6):
    assert_allclose(model.coef_, coef, atol=atol, rtol=0)
    assert_allclose(model.stderr_, stderr, atol=atol, rtol=0)


def on_huch(method, frame, cov_type, p_h="p_h", **parameters):
    if method in (ETWCLS, DRWCLS, PETWCLS):
        parameters["density_ratio_model"] = TILT
    return fit(make(method, cov_type=cov_type, **parameters), frame, study="internal", p_h=p_h)


# fmt: off
SINGLE = {
    "WCLS": (
        lambda d, c: on_huch(WCLS, d, c),
        [-1.87562082, 6.35533877], [1.22209539, 1.37296593], [1.22903987, 1.38132275]),
    "WCLS pooled": (
        lambda d, c: on_huch(WCLS, d, c, pooled=True),
        [-0.73812127, 4.28130828], [0.75938189, 0.79645628], [0.76157313, 0.79893132]),
    "P internal": (
        lambda d, c: on_huch(PWCLS, d[d["internal"] == 1], c),
        [-1.81413347, 6.32147050], [1.23503237, 1.36831551], [1.24262109, 1.37737847]),
    "P": (
        lambda d, c: on_huch(PWCLS, d, c),
        [-2.36257458, 6.06995832], [0.99486808, 1.01792160], [0.99783735, 1.02200009]),
    "P observational": (
        lambda d, c: on_huch(PWCLS, d, c, None, propensity_model="x1 + x2 + x3"),
        [-2.44070721, 6.27160003], [0.98683928, 0.99447584], [0.99101868, 0.99982738]),
    "ET external": (
        lambda d, c: on_huch(ETWCLS, d, c, include_internal=False),
        [-1.73574061, 5.02569621], [2.66225636, 2.86141288], [3.05801120, 3.20365869]),
    "DR internal": (
        lambda d, c: on_huch(DRWCLS, d, c).components_["internal"],
        [-1.94095834, 6.39757671], [1.24972867, 1.42064617], [1.25579547, 1.42800359]),
    "DR external": (
        lambda d, c: on_huch(DRWCLS, d, c).components_["external"],
        [-0.80067835, 4.58544271], [3.00164637, 3.23706935], [3.35624467, 3.54901484]),
}
COMBINED = [
    (ETWCLS, "sandwich", "equal", [-1.8022289, 5.6879085], [1.4702738, 1.5928083], 1e-6),
    (ETWCLS, "sandwich", "optimal", [-1.9786845, 6.0110240], [1.0831681, 1.1965549], 1e-6),
    (ETWCLS, "jackknife", "optimal", [-1.9775135, 6.0441658], [1.1493086, 1.2748972], 1e-6),
    (DRWCLS, "sandwich", "optimal", [-1.8700062, 6.1135515], [1.1289679, 1.2637907], 1e-6),
    (DRWCLS, "jackknife", "optimal", [-1.8903216, 6.1453141], [1.1876001, 1.3400860], 1e-6),
    (PETWCLS, "sandwich", "optimal", [-2.4892, 5.7632], [0.9594, 0.9609], 1e-4),
    (PETWCLS, "jackknife", "optimal", [-2.5070, 5.7917], [1.0226, 0.9928], 1e-4),
]
MRTANALYSIS = [
    ("1", [0.13119528], [0.06739234], 34),
    ("day", [0.50743687, -0.01848427], [0.15051008, 0.00609664], 32),
    ("location", [0.23248334, -0.16422524, -0.07489582], [0.11198924, 0.14888710, 0.32801071], 30),
]
BY_AGE = [
    (WCLS, [0.55508805, -0.01941158], [0.21462175, 0.00883300]),
    (PWCLS, [0.49326001, -0.01817679], [0.15175902, 0.00618358]),
    (ETWCLS, [0.48878126, -0.01813278], [0.16030543, 0.00668645]),
    (DRWCLS, [0.48525036, -0.01815895], [0.16076915, 0.00668924]),
    (PETWCLS, [0.47501455, -0.01808984], [0.15604431, 0.00713733]),
    (PEMEE, [0.08902577, -0.00341587], [0.03955103, 0.00171557]),
]
# fmt: on


@pytest.mark.parametrize("name", SINGLE)
def test_single_estimates_on_the_papers_example(huch, name):
    fitter, coef, sandwich, jackknife = SINGLE[name]
    check(fitter(huch, "sandwich"), coef, sandwich)
    check(fitter(huch, "jackknife"), coef, jackknife)


@pytest.mark.parametrize(("method", "cov_type", "weights", "coef", "stderr", "atol"), COMBINED)
def test_combined_estimates_on_the_papers_example(
    huch, method, cov_type, weights, coef, stderr, atol
):
    check(on_huch(method, huch, cov_type, weights=weights), coef, stderr, atol)


@pytest.mark.parametrize(("moderators", "coef", "stderr", "df"), MRTANALYSIS)
def test_heartsteps_as_in_mrtanalysis(heartsteps, moderators, coef, stderr, df):
    model = WCLS(moderators, **ONE_STUDY).fit(heartsteps, "log_steps30", **STEPS)
    check(model, coef, stderr)
    assert model.df_ == df


def test_heartsteps_interval_and_p_value(heartsteps):
    table = WCLS(**ONE_STUDY).fit(heartsteps, "log_steps30", **STEPS).summary().table
    found = table.loc["Intercept", ["lower", "upper", "pvalue"]]
    assert_allclose(found, [-0.00576243, 0.26815298, 0.05986616], atol=1e-6)


def test_heartsteps_three_arms(heartsteps):
    model = WCLS(**THREE_ARMS).fit(heartsteps, "log_steps30", **SUGGESTIONS)
    check(model, [0.02914803, 0.21116196], [0.09000875, 0.08655710])
    assert model.df_ == 33
    assert list(model.coef_names_) == ["antisedentary:Intercept", "walking:Intercept"]


def test_heartsteps_missing_outcomes(heartsteps):
    model = WCLS(**ONE_STUDY, missing="drop")
    model.fit(heartsteps, np.log(heartsteps["steps30"] + 0.5), **STEPS)
    check(model, [0.14687554], [0.07070035])
    assert model.df_ == 34
    assert model.summary().tables["Data"]["dropped"].item() == 552


@pytest.mark.parametrize(
    ("cov_type", "stderr"),
    [("jackknife", [0.03935327, 0.00170389]), ("sandwich", [0.03821366, 0.00166004])],
)
def test_heartsteps_emee(heartsteps, cov_type, stderr):
    model = EMEE("day", **ONE_STUDY, cov_type=cov_type)
    model.fit(heartsteps, heartsteps["log_steps30"] > 0, **STEPS)
    check(model, [0.09340871, -0.00353021], stderr)
    assert model.df_ == 32


@pytest.mark.parametrize(("method", "coef", "stderr"), BY_AGE)
def test_heartsteps_as_two_studies(heartsteps, method, coef, stderr):
    shared = {} if method is WCLS else {"shared_moderators": "day + location"}
    y = heartsteps["log_steps30"] > 0 if method is PEMEE else "log_steps30"
    check(
        method(**TWO_STUDIES, **shared).fit(heartsteps, y, study="age_group", **STEPS), coef, stderr
    )


def test_heartsteps_shared_effects(heartsteps):
    model = PWCLS(**TWO_STUDIES, shared_moderators="day + location")
    test = shared_effects_test(model, heartsteps, "log_steps30", study="age_group", **STEPS)
    assert (test.statistic, test.df) == (pytest.approx(1.214725, abs=1e-6), 4)


def check_both(model, arguments, coef, jackknife, sandwich):
    check(model.fit(**arguments), coef, jackknife)
    check(model.set_params(cov_type="sandwich").fit(**arguments), coef, sandwich)


def test_heartsteps_controls(heartsteps):
    table = WCLS(**ONE_STUDY).fit(heartsteps, "log_steps30", **STEPS).control_table()
    expected = [[1.78314005, 0.12096103], [0.41359636, 0.03072446]]
    assert_allclose(table[["estimate", "stderr"]], expected, atol=1e-6, rtol=0)
    assert list(table.index) == ["Intercept", "log_steps30pre"]


def test_heartsteps_a_column_as_p_r(heartsteps):
    heartsteps["centre"] = np.where(heartsteps["slot"] <= 2, 0.5, 0.7)
    model = WCLS("slot", **ONE_STUDY | {"p_r": "centre"}).fit(heartsteps, "log_steps30", **STEPS)
    check(model, [0.13393600, -0.00402236], [0.15073246, 0.04956919])
    assert model.df_ == 32


def test_heartsteps_sample_weight(heartsteps):
    given = {"X": heartsteps, "y": "log_steps30", "sample_weight": 1 + heartsteps["slot"], **STEPS}
    check_both(WCLS(**ONE_STUDY), given, [0.12762586], [0.07543906], [0.07302134])


def test_heartsteps_weighted_for_missing_outcomes(heartsteps):
    model = WCLS(**ONE_STUDY, missing="weight", missingness_model="log_steps30pre + day")
    given = {"X": heartsteps, "y": np.log(heartsteps["steps30"] + 0.5), **STEPS}
    check_both(model, given, [0.13936444], [0.07051338], [0.06830112])


@pytest.mark.parametrize(
    ("per_decision", "figures"),
    [(False, [0.00902007, 0.01665131, 0.01613967]), (True, [0.00788436, 0.01852622, 0.01797575])],
)
def test_heartsteps_windows(heartsteps, per_decision, figures):
    options = {"time": "decision", "length": 3, "combine": "any", "per_decision": per_decision}
    with pytest.warns(WindowWarning) as caught:
        found = window(heartsteps, heartsteps["log_steps30"] > 0, **STEPS, **options)
    assert "one of 4 gaps" in str(caught[0].message)
    assert "74 windows are cut short" in str(caught[1].message)
    given = {"X": heartsteps, "y": found["outcome"], "sample_weight": found["weight"], **STEPS}
    check_both(EMEE(**ONE_STUDY), given, *np.c_[figures])


def test_heartsteps_relative_risks_of_three_arms(heartsteps):
    given = {"X": heartsteps, "y": heartsteps["log_steps30"] > 0, **SUGGESTIONS}
    figures = [-0.00050012, 0.04098176], [0.02398990, 0.02193105], [0.02312735, 0.02123875]
    check_both(EMEE(**THREE_ARMS), given, *figures)
    model = PEMEE("1", "location", **THREE_ARMS, internal="under30")
    with pytest.warns(ProbabilityWarning, match="30plus"):  # its arms' shares are off the design's
        model.fit(**given, study="age_group")
    check(model, [0.00113670, 0.03618573], [0.02522976, 0.02176058])


@pytest.mark.parametrize(
    ("y", "coef", "stderr", "means"),
    [
        ("opened_1h", 1.25969175, 0.09618073, [0.03632479, 0.12639821]),
        ("opened_24h", 0.23132171, 0.03047436, [0.28015195, 0.34659636]),
    ],
)
def test_drink_less(shared, y, coef, stderr, means):
    controls = "age + audit + day + gender + employment + opened_last_night + opened_before"
    model = EMEE(controls=controls, p_r=0.5, cov_type="sandwich")
    model.fit(pd.read_csv(shared / "drinkless.csv"), y, "send", groups="user", p_h=0.6)
    assert_allclose([*model.coef_, *model.stderr_], [coef, stderr], atol=1e-6)
    assert_allclose(model.outcome_means_, means, atol=1e-6)
