"""A published table, as it is typed in."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import clone

from examples.validation._scenarios import drifted, varied_people
from skmrt import EMEE, PEMEE, PWCLS, WCLS, ExternalEffect
from skmrt.datasets import make_binary_mrt
from skmrt.exceptions import OutcomeWarning, TableWarning
from tests.support import as_table, without_study

SIZE = {"name": "paper", "n_participants": 120, "n_rows": 7200}


def test_ratios_with_intervals_are_kept_as_logs():
    effect = ExternalEffect.from_table(
        {"Intercept": 1.2}, conf_int={"Intercept": (1.2 / 1.5, 1.2 * 1.5)}, confidence=0.9,
        scale="relative risk", **SIZE,
    )  # fmt: skip
    assert effect.scale == "log relative risk"
    assert_allclose(
        [effect.coef, effect.stderr], np.log([[1.2], [1.5 ** (1 / stats.norm.isf(0.05))]])
    )


def test_the_frame_of_conf_int_is_read_by_name(df):
    model = WCLS("x1", controls="1").fit(df, "y", "a", groups="user_id", p_h="p_h")
    effect = ExternalEffect.from_table(
        model.summary().table["estimate"], conf_int=model.conf_int().iloc[::-1],
        correlation="internal", **SIZE,
    )  # fmt: skip
    assert_allclose(
        effect.stderr * stats.norm.isf(0.025), model.stderr_ * stats.t.isf(0.025, model.df_)
    )


@pytest.mark.parametrize(
    ("coef", "given", "message"),
    [
        (1.2, {"conf_int": {"a": (0.1, 0.3)}}, "not an interval around"),
        (0.2, {"conf_int": {"a": (0.3, 0.1)}}, "not an interval around"),
        (0.2, {"conf_int": {"a": (-0.1, 0.5)}, "scale": "relative risk"}, "If these are logs"),
        (1.2, {"stderr": {"a": 0.1}, "scale": "relative risk"}, "needs conf_int"),
        (0.2, {"conf_int": {"a": (0.1, 0.3)}, "confidence": 95}, "Write 95% as 0.95"),
        (0.2, {"stderr": {"a": 0.1}, "confidence": 0.9}, "level of conf_int"),
        (0.2, {"stderr": {"a": 0.1}, "conf_int": {"a": (0.1, 0.3)}}, "only one"),
        ("−0.13", {"stderr": {"a": 0.1}}, "is text"),
    ],
)
def test_what_cannot_be_meant_is_refused(coef, given, message):
    with pytest.raises(ValueError, match=message):
        ExternalEffect.from_table({"a": coef}, **given, **SIZE)


def test_a_lopsided_interval_is_warned_of():
    with pytest.warns(TableWarning, match="far from the middle"):
        ExternalEffect.from_table({"a": 2}, conf_int={"a": (0.5, 8)}, **SIZE)


def test_variances_typed_as_standard_errors_are_warned_of():
    ours, theirs = without_study(drifted(0), 1)
    file = ExternalEffect.from_estimator(WCLS(controls="x + w").fit(**theirs), "paper")
    model = PWCLS("1", "1", controls="x + w", internal=0, max_discrepancy=0.5)
    model.set_params(external_effects=as_table(file)).fit(**ours)
    with pytest.warns(TableWarning, match="not variances"):
        model.set_params(external_effects=as_table(file, cov=file.cov**2)).fit(**ours)


def test_a_summary_of_another_outcome_is_warned_of():
    ours, theirs = without_study(drifted(0), 1)
    file = ExternalEffect.from_estimator(WCLS(controls="w").fit(**theirs), "pilot")
    model = PWCLS("1", "1", controls="w", internal=0, external_effects=file)
    assert model.fit(**ours).summary().facts["Outcome of pilot"] == "y"
    with pytest.warns(OutcomeWarning, match="outcome 'y', but y is 'steps'"):
        model.fit(**ours | {"y": ours["X"]["y"].rename("steps")})


def worst_bias_over_reported(model, ours, file, f):
    """Differentiate the estimate by a table's coefficients, and find the worst of size B."""

    def fitted(shift, **changes):
        table = as_table(file, coef=file.coef + shift)
        return clone(model).set_params(external_effects=table, **changes).fit(**ours)

    # λ moves with the estimate too, so the table is first put where the internal study is.
    start = fitted(0, max_discrepancy=np.inf).coef_ - file.coef.to_numpy()
    at = fitted(start)
    slopes = np.array([fitted(start + step).coef_ - at.coef_ for step in 1e-4 * np.eye(2)]) / 1e-4
    worst = np.sqrt(np.diag(slopes.T @ np.linalg.solve(f.T @ f / len(f), slopes)))
    return model.max_discrepancy * worst / at.max_bias_


def test_varied_effects_do_not_shrink_a_tables_worst_bias():
    ours, theirs = without_study(varied_people(0), 1)
    file = ExternalEffect.from_estimator(WCLS("x", controls="w").fit(**theirs), "paper")
    model = PWCLS("x", "x", controls="w", internal=0, max_discrepancy=0.1)
    f = np.vander(theirs["X"]["x"], 2, increasing=True)
    assert 0.8 < worst_bias_over_reported(model, ours, file, f)[1] < 1.05


@pytest.mark.parametrize(("own", "borrowing"), [(WCLS, PWCLS), (EMEE, PEMEE)])
def test_a_small_stratum_that_tells_much_does_not_pass_for_a_large_one(own, borrowing):
    def trial(n, rng):
        rare, a = 1.0 * (rng.random(60 * n) < 0.1), rng.integers(0, 2, 60 * n)
        y = rng.normal(size=60 * n) * np.where(rare, 1, 3)
        if own is EMEE:
            y = rng.binomial(1, np.where(rare, 0.4, 0.05))
        X = pd.DataFrame({"rare": rare})
        return {"X": X, "y": y, "A": a, "groups": np.arange(60 * n) // 60, "p_h": 0.5}

    rng = np.random.default_rng(0)
    ours, theirs = trial(400, rng), trial(800, rng)
    file = ExternalEffect.from_estimator(own("rare").fit(**theirs), "paper")
    f = np.vander(theirs["X"]["rare"], 2, increasing=True)
    model = borrowing("rare", "rare", max_discrepancy=0.05)
    assert 0.8 < worst_bias_over_reported(model, ours, file, f)[1] < 1.15


def test_a_table_of_relative_risks_counts_as_much_as_its_file():
    """Its rows are weighted by the untreated risk, which is 0.3 here and not 1."""
    ours, theirs = (make_binary_mrt(150, 0, random_state=seed).arguments for seed in (0, 1))
    file = ExternalEffect.from_estimator(EMEE().fit(**theirs), "paper")
    fits = [PEMEE("1", "1", external_effects=e).fit(**ours) for e in (file, as_table(file))]
    assert_allclose(fits[0].stderr_, fits[1].stderr_, rtol=0.02)


@pytest.mark.parametrize("entry", ["0", "[]", "{}", '"ab"'])
def test_a_huge_malformed_file_is_refused_unparsed(tmp_path, entry):
    ExternalEffect.from_table({"a": 7.5}, stderr={"a": 1}, **SIZE).save(path := tmp_path / "a.json")
    text = path.read_text(encoding="utf-8")
    path.write_text(
        text.replace("7.5", f"{entry}," * (48_000_000 // (len(entry) + 1)) + "0"), "utf-8"
    )
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="millions of entries"):
            ExternalEffect.load(path)
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()
