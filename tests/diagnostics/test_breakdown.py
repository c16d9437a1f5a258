import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples.validation._scenarios import COMMON, ROLES, arguments, awkward, drifted
from skmrt import EMEE, PWCLS, WCLS
from skmrt.diagnostics import breakdown
from skmrt.plotting import plot_breakdown
from tests.support import STEPS


def bounded(bound):
    return PWCLS("x", "x + home", **COMMON, max_discrepancy=bound)


@pytest.mark.parametrize(("sign", "limit"), [(1, "lower"), (-1, "upper")])
@pytest.mark.parametrize("weighted", [False, True])
def test_an_interval_reaches_zero_at_its_breakdown_value(sign, limit, weighted):
    given = arguments(drifted(0))
    df = given["X"].assign(y=lambda d: d.y + 0.1 * d.a * d.study)
    df["y"] = sign * (df.y - df.a * (WCLS(**COMMON).fit(**given).coef_ - 0.08))
    given |= {"X": df, "sample_weight": 1 + df.day % 2 if weighted else None}
    report = breakdown(bounded(None), **given, bounds=[0, 0.05])
    at = bounded(report.values["Intercept"]).fit(**given)
    assert abs(at.conf_int().loc["Intercept", limit]) < 1e-5
    assert_allclose(report.table.loc[0.05], bounded(0.05).fit(**given).summary().table)
    assert plot_breakdown(report, "Intercept").get_xlabel()


def test_a_conclusion_that_needs_no_borrowing_is_never_lost():
    data = arguments(drifted(0))
    assert breakdown(bounded(None), **data).values["Intercept"] == np.inf
    with pytest.raises(TypeError, match="takes no max_discrepancy"):
        breakdown(EMEE(), **data)


def test_a_conclusion_that_the_own_trial_does_not_reach_can_be_lost(heartsteps):
    given = STEPS | {"X": heartsteps.query("user != 6"), "study": "age_group"}
    common = {"controls": "day + location + log_steps30pre", "internal": "under30"}
    own = WCLS("day", **common).fit(**given).summary().table
    report = breakdown(PWCLS("day", "day + location", **common), **given)
    assert own.loc["day", "upper"] > 0
    assert 0 < report.values["day"] < np.inf
    assert_allclose(report.internal, own)


def test_a_shared_moderator_that_is_no_control_does_not_shorten_the_value():
    given = ROLES | {"availability": "free"}
    model = PWCLS("1", "x + home", controls="w", internal=0)
    found = breakdown(model, awkward(7), **given, bounds=[0, 0.1, 1, 100])
    assert (found.table["lower"] > 0).all() and found.internal["lower"].item() < 0
    assert np.isinf(found.values.item())
    assert "once the shared moderators join its controls" in " ".join(str(found).split())
