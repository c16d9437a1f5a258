"""Data, models and comparisons that many tests use."""

import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from examples.validation._scenarios import arguments
from skmrt import AWCLS, DRWCLS, EMEE, ETWCLS, PEMEE, PETWCLS, PWCLS, WCLS, ExternalEffect
from skmrt.datasets import make_mrt

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"
TILT = "bs(x1, df=3, degree=2) * bs(x2, df=3, degree=2)"
TILTING = [ETWCLS, DRWCLS, PETWCLS]
POOLING = [AWCLS, PWCLS, *TILTING]
ADDITIVE = [WCLS, *POOLING]
METHODS = [*ADDITIVE, EMEE, PEMEE]
STEPS = {"y": "log_steps30", "A": "send", "groups": "user", "p_h": 0.6, "availability": "available"}
COLUMNS = {"y": "y", "A": "a", "study": "study", "groups": "user_id", "p_h": "p_h"}
# On the paper's design the default tilt is a wrong model, and in a tiny trial it can also cost
# precision. Tests that are about something else let it say so.
rough_tilt = pytest.mark.filterwarnings(
    "ignore::skmrt.exceptions.TiltBiasWarning", "ignore::skmrt.exceptions.PrecisionWarning"
)
# The ends of a spline, and a rare level, rest on few of a tiny trial's participants.
few_people = pytest.mark.filterwarnings(
    "ignore:The coefficient .* rests on:skmrt.exceptions.FewParticipantsWarning"
)


def unavailable(reason):
    """Skip a test that lacks something from outside the checkout; in CI, fail it."""
    (pytest.fail if os.environ.get("SKMRT_REQUIRE_DATA") else pytest.skip)(reason)


def small_trial(n_internal=20, n_external=24, seed=0, **options):
    """The paper's data with unequal participants, a category, a 0/1 column and a binary outcome."""
    frame = make_mrt(n_internal, n_external, n_times=12, random_state=seed, **options).frame
    rng = np.random.default_rng(seed + 1)
    frame["place"] = rng.choice(["home", "other", "work"], len(frame))
    frame["smoker"] = rng.binomial(1, 1 / (1 + np.exp(-frame["x1"])))
    frame["event"] = rng.binomial(1, 0.3 + 0.1 * frame["a"] + 0.2 * (frame["x2"] > 0))
    return frame[rng.random(len(frame)) < 0.85].reset_index(drop=True)


def make(method, **parameters):
    """Build a method with the paper's specification."""
    defaults = {"moderators": "x1", "controls": "x1 + x2 + x3"}
    if method not in (WCLS, EMEE):
        defaults["shared_moderators"] = "x1 + x2"
    return method(**defaults | parameters)


def columns_for(model, **arguments):
    outcome = {"y": "event"} if isinstance(model, EMEE | PEMEE) else {}
    return COLUMNS | outcome | arguments


def fit(model, frame, **arguments):
    """Fit a model, or a method with the paper's specification, by column names."""
    model = make(model) if isinstance(model, type) else model
    return model.fit(frame, **columns_for(model, **arguments))


def arm_columns(n_arms):
    return {k: f"p_h_{k}" for k in range(n_arms)}


def polynomial(degree):
    return make_pipeline(PolynomialFeatures(degree), LinearRegression())


def assert_same(first, second, rtol=1e-8):
    assert_allclose(first.coef_, second.coef_, rtol=rtol)
    assert_allclose(first.stderr_, second.stderr_, rtol=rtol)
    assert_allclose(first.df_, second.df_, rtol=rtol)


def assert_recovers(model, truth, within=3):
    assert (np.abs(model.coef_ - truth) < within * model.stderr_).all()


def without_study(data, study):
    """Split a scenario into fit's arguments for the other studies, and for that one alone."""
    given, theirs = arguments(data), data["X"]["study"] == study
    return given | {"X": data["X"][~theirs]}, given | {"X": data["X"][theirs], "study": None}


def logistic(ridge=0, **options):
    """A logistic regression with this L2 penalty, in the spelling of the installed version."""
    if "alpha" in LogisticRegression().get_params():
        return LogisticRegression(alpha=ridge, **options)
    return LogisticRegression(C=1 / ridge if ridge else 1e300, **options)


def as_table(file, **changes):
    """Keep of a summary file what a paper would print."""
    given = {"coef": file.coef, "cov": file.cov, "scale": file.scale, "n_rows": file.n_rows}
    return ExternalEffect.from_table(
        name="paper", n_participants=file.n_participants, **given | changes
    )


def ignoring(*categories):
    """Let a test that is about something else raise these warnings."""
    return pytest.mark.filterwarnings(*(f"ignore::skmrt.exceptions.{c}" for c in categories))
