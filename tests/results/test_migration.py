"""A fit of an earlier release stored only the words of its summary."""

from dataclasses import replace

import pytest

import skmrt
from skmrt import PWCLS, WCLS, MetaEstimator, pool_imputations, report
from skmrt.results.printing import Description
from tests.support import fit, make

# As skmrt 0.3 wrote them.
COUNTS = [
    {"study": 1, "role": "internal", "participants": 20, "rows": 204, "dropped": 3, "weight": 1.0},
    {"study": 0, "role": "external", "participants": 24, "rows": 245, "dropped": 0, "weight": 0.42},
]
BOUNDED = Description(
    "P-WCLS: projected weighted and centred least squares",
    {
        "Participants": "column user_id",
        "Moderators": "x1",
        "Shared moderators": "x1 + x2",
        "Controls": "x1 + x2 + log(x3 + 9) + twice, by study",
        "p_h": "estimated by logistic regression on x3",
        "p_r": "fixed at 0.5",
        "Max discrepancy": "1.5",
    },
    COUNTS,
    [
        "Assumes that the randomization probabilities are right. The controls need not be.",
        "4,406 rows have a sample weight of 0 and are left out.",
        "Effects are conditional on being available.",
        "Left out of the controls as collinear: 'twice'.",
    ],
)


def as_stored(model, description):
    vars(model._result).pop("facts")
    vars(model._result).pop("outcome_means", None)
    model._result.description = description
    return model


def test_a_stored_fit_keeps_its_summary_and_its_report(df):
    model = as_stored(fit(PWCLS, df), BOUNDED)
    assert model.summary().notes == BOUNDED.notes
    assert model.summary().facts.items() >= BOUNDED.facts.items()
    methods = report(model, labels={"x3": "Age"}).methods
    for words in (
        "at available decision points",
        "controlled for x1, x2 and log(Age + 9).",
        "estimated by logistic regression on x3",
        "root mean square of 1.5",
        "weight 0.42",
        "left out 3 decision points",
        "4,406 decision points with a weight of 0",
        "assumes that the randomization probabilities are right.",
    ):
        assert words in methods
    assert "need not be" not in methods
    assert skmrt.__version__ not in methods
    with pytest.raises(ValueError, match="stored before"):
        report(model, means=True)


def test_a_stored_meta_estimator_regains_its_members(df):
    members = {
        "Member a": "WCLS: weighted and centred least squares. Controls: x1; p_h: known, 0.5",
        "Member b": f"{BOUNDED.title}. Shared moderators: x1 + x2; Controls: x1 + x2; "
        "Probability of treatment: known, 0.5; Outcome model: linear; orthogonal equations",
    }
    notes = ["b: Assumes that the effect is shared."]
    about = Description("Meta-estimator", {**members, "Weights": "equal"}, COUNTS, notes)
    model = as_stored(fit(MetaEstimator([("a", make(WCLS)), ("b", make(PWCLS))]), df), about)
    methods = report(model).methods
    assert "x1 in the member “a”; and x1 and x2 in the member “b”" in methods
    assert "For the member “b”, the analysis assumes that the effect is shared." in methods
    assert "taken as known (0.5)." in methods


def test_stored_imputations_do_not_give_the_first_fits_weight(df):
    pooled = pool_imputations([fit(PWCLS, df), fit(PWCLS, df.assign(y=df["y"] + df["a"]))])
    assert "0.42" not in report(as_stored(pooled, replace(BOUNDED, notes=[]))).methods
