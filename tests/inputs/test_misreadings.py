"""Ordinary frames that could be taken for something else."""

import narwhals as nw
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmrt import EMEE, WCLS
from skmrt.exceptions import DefaultFeatureWarning, OutcomeWarning, SkmrtWarning
from tests.support import assert_same, fit

SENT = {"A": "send", "p_h": 0.6, "availability": "available"}


class Subclass(pl.DataFrame):
    pass


@pytest.mark.parametrize(
    "convert", [nw.from_native, lambda df: Subclass(df.to_dict("list"))], ids=["narwhals", "polars"]
)
def test_any_frame_is_read_by_name(df, convert):
    assert_same(fit(WCLS, convert(df)), fit(WCLS, df))


def test_an_outcome_coded_one_and_two(df):
    with pytest.warns(OutcomeWarning, match="1 and 2"):
        fit(EMEE, df, y=df["event"] + 1)


@pytest.mark.parametrize("method", [WCLS, EMEE])
def test_a_yes_or_no_outcome(df, method):
    words = df.assign(event=np.where(df["event"], "Yes", "no"))
    assert_same(fit(method, words, y="event"), fit(method, df, y="event"))


def test_an_index_that_starts_with_time(heartsteps):
    model = WCLS(controls="log_steps30pre", p_r=0.6)
    with pytest.warns(SkmrtWarning, match="'day'.*groups"):
        model.fit(heartsteps.set_index(["day", "user"]), "log_steps30", **SENT)
    model.fit(heartsteps.set_index(["user", "day"]), "log_steps30", **SENT)
    assert_allclose(model.stderr_, 0.0674, atol=1e-4)
    assert "X's index, user" in str(model.summary())


def test_the_summary_says_when_columns_were_taken_by_position(df):
    pipeline = make_pipeline(StandardScaler(), WCLS("x0"))
    given = {"wcls__A": df["a"], "wcls__groups": df["user_id"], "wcls__p_h": df["p_h"]}
    assert "position" in str(pipeline.fit(df[["x1", "x2"]], df["y"], **given)[-1].summary())
    assert "position" not in str(fit(WCLS, df).summary())


def test_a_column_named_one_is_a_default_control(df):
    df = df[["y", "a", "study", "user_id", "p_h", "x3"]]
    assert_same(fit(WCLS(), df.rename(columns={"x3": "1"})), fit(WCLS(controls="x3"), df))


def test_the_blanks_and_zeros_of_sas(df):
    place = df["place"].str.encode("ascii").where(df.index != 3, b"  ")
    with pytest.raises(ValueError, match="place.*missing"):
        fit(WCLS("place", controls="x3"), df.assign(place=place))
    assert_same(fit(WCLS, df.assign(a=df["a"].replace(0, 5.397605346934028e-79))), fit(WCLS, df))


def test_a_default_control_that_follows_the_treatment(heartsteps):
    df = heartsteps[["log_steps30", "steps30", "log_steps30pre", "user", "send", "available"]]
    with pytest.warns(DefaultFeatureWarning, match="'steps30'"):
        WCLS().fit(df.fillna(0), "log_steps30", groups="user", **SENT)
    WCLS().fit(df.drop(columns="steps30"), "log_steps30", groups="user", **SENT)
    with pytest.raises(ValueError, match=r"(?s)steps30.*default"):
        WCLS().fit(df, "log_steps30", groups="user", **SENT)


def test_only_a_label_that_reads_as_a_control_is_suggested(df):
    with pytest.raises(ValueError, match="reference='control'"):
        fit(WCLS, df, A=np.where(df["a"], "activity prompt", "control"))
    with pytest.raises(ValueError, match="'tip', 'walk'") as error:
        fit(WCLS, df, A=np.where(df["a"], "walk", "tip"))
    assert "reference='" not in str(error.value)
