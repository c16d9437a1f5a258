import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmrt import WCLS
from skmrt.exceptions import AvailabilityWarning, WindowWarning
from skmrt.preprocessing import window

ROLES = {"groups": "id", "time": "t", "p_h": "p", "availability": "free"}


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    free, p = rng.random(60) < 0.8, rng.uniform(0.2, 0.6, 60)
    columns = {"id": np.arange(60) // 10, "t": np.arange(60) % 10, "y": rng.poisson(0.4, 60)}
    frame = pd.DataFrame(columns | {"p": p, "free": free, "a": free & (rng.random(60) < p)})
    return frame.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("combine", "per_decision"), [("sum", False), ("any", False), ("any", True)]
)
def test_against_a_loop_over_rows(df, combine, per_decision):
    with pytest.warns(WindowWarning, match="12 windows are cut short"):
        found = window(df, "y", "a", **ROLES, length=3, combine=combine, per_decision=per_decision)
    assert found.index.equals(df.index)
    for label, row in df.iterrows():
        rows = df[(df.id == row.id) & df.t.between(row.t, row.t + 2)].sort_values("t")
        factors = (1 - rows.a) / (1 - rows.p * rows.free)
        counted = (rows.t > row.t) & ~(per_decision & (rows.y.cumsum() > rows.y))
        outcome = rows.y.sum() if combine == "sum" else rows.y.any()
        assert_allclose(found.loc[label], [outcome, factors[counted].prod()])


def test_gaps_are_counted_and_repeats_refused(df):
    with pytest.warns(WindowWarning) as caught:
        window(df.drop(index=[5, 15]), "y", "a", **ROLES, length=3)
    assert "4 windows span one of 2 gaps" in str(caught[0].message)
    with pytest.raises(ValueError, match="'t'.*repeated"):
        window(df.assign(t=df.t // 2), "y", "a", **ROLES, length=3)
    with pytest.raises(ValueError, match="combine='any'"):
        window(df, "y", "a", **ROLES, length=3, per_decision=True)


@pytest.mark.filterwarnings("ignore::skmrt.exceptions.WindowWarning")
class TestReading:
    def windows(self, df, **changes):
        return window(df, "y", "a", **ROLES | {"length": 3} | changes)

    def test_whether_a_window_is_missing_does_not_depend_on_its_outcome(self, df):
        gaps = df.assign(y=df.y.mask(df.t % 4 == 0))
        found, summed = self.windows(gaps, combine="any"), self.windows(gaps)
        assert_allclose(found["outcome"], summed["outcome"].clip(upper=1))

    def test_ids_reused_between_studies_are_kept_apart(self, df):
        reused = df.assign(id=df.id % 3, t=df.t + 10 * (df.id // 3), trial=df.id // 3)
        assert_allclose(self.windows(reused, study="trial"), self.windows(df))

    @pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M+01:00", "%Y-%m-%d"])
    def test_iso_text_is_a_time(self, df, form):
        dates = pd.Timestamp("2020-02-25") + pd.to_timedelta(df.t, "D")
        for times in (dates.dt.strftime(form), dates, dates.dt.date, dates - dates.min()):
            assert_allclose(self.windows(df.assign(t=times)), self.windows(df))
        with pytest.raises(ValueError, match="pd.to_datetime"):
            self.windows(df.assign(t=dates.dt.strftime("%d/%m/%Y")))

    def test_a_treatment_while_unavailable_counts_as_none(self, df):
        with pytest.warns(AvailabilityWarning, match="as untreated"):
            found = self.windows(df.assign(a=df.a | ~df.free))
        assert_allclose(found, self.windows(df))


def test_the_advice_on_short_windows_raises_no_other_warning(df):
    with pytest.warns(WindowWarning, match="weight to 0 on each participant's last 1 rows"):
        found = window(df, "y", "a", **ROLES, length=2)
    weight = found["weight"].where(df.t < 9, 0)
    model = WCLS(controls="1").fit(
        df, found["outcome"], "a", groups="id", p_h="p", availability="free", sample_weight=weight
    )
    assert not model.warnings_


@pytest.mark.parametrize("per_decision", [False, True])
def test_per_decision_weights_warn_where_outcomes_are_missing(df, per_decision):
    holed = df.assign(y=df["y"].mask(df["t"] == 9))
    for frame in (df, holed):
        with pytest.warns(WindowWarning) as caught:
            window(frame, "y", "a", **ROLES, length=3, combine="any", per_decision=per_decision)
        is_warned = any("use per_decision=False" in str(each.message) for each in caught)
        assert is_warned == (per_decision and frame is holed)
    # A window of one point has no later treatment to keep, and raises no warning.
    single = window(holed, "y", "a", **ROLES, length=1, combine="any", per_decision=True)
    assert (single["weight"] == 1).all()
