import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmrt.exceptions import WindowWarning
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
