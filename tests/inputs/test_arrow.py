"""Arrow's and polars' own types."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from skmrt import PWCLS
from tests.support import assert_same, fit, make


def model():
    return make(PWCLS, moderators="place", internal="new")


@pytest.fixture
def named(df):
    return df.assign(
        study=df["study"].map({0: "old", 1: "new"}), user_id="u" + df["user_id"].astype(str)
    )


@pytest.mark.parametrize(
    "kind", [pa.dictionary(pa.int8(), pa.string()), pa.string_view(), pa.large_string()], ids=str
)
@pytest.mark.parametrize("column", ["place", "study", "user_id"])
def test_text_in_any_arrow_type(named, kind, column):
    array, expected = pa.array(named[column].tolist(), kind), fit(model(), named)
    table = pa.Table.from_pandas(named.drop(columns=column)).append_column(column, array)
    for X in (named.assign(**{column: pd.arrays.ArrowExtensionArray(array)}), table):
        found = fit(model(), X)
        assert_allclose(found.predict_interval(named), expected.predict_interval(named))


def test_categories_read_from_parquet(named, tmp_path):
    named.astype(dict.fromkeys(["place", "study", "user_id"], "category")).to_parquet(
        tmp_path / "a"
    )
    read = pd.read_parquet(tmp_path / "a", dtype_backend="pyarrow")
    assert_same(fit(model(), read), fit(model(), named))


def test_long_ids_stay_distinct_beside_a_null(df):
    on = (df.index > 0) | (df["a"] > 1)
    df = df.assign(on=on, a=df["a"] * on)
    expected = fit(PWCLS, df, availability="on")
    ids = [None, *(2**60 + df["user_id"][1:]).tolist()]
    table = pa.Table.from_pandas(df.drop(columns="user_id")).append_column("user_id", pa.array(ids))
    assert_same(fit(PWCLS, table, availability="on"), expected)
    for groups in (
        pa.array(ids),
        pa.chunked_array([ids]),
        pl.Series(ids),
        pl.Series(ids, dtype=pl.Int128),
    ):
        assert_same(fit(PWCLS, df, groups=groups, availability="on"), expected)


def test_polars_longest_integers_as_numbers(df):
    wide = pl.from_pandas(df).with_columns(pl.col("smoker", "a", "study").cast(pl.Int128))
    assert_same(*(fit(make(PWCLS, moderators="smoker"), X) for X in (wide, df)))
