"""Data as R, Stata, SPSS and spreadsheets hand them over."""

import sys
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV

from skmrt import DCEE, MCEE, WCLS
from skmrt.datasets import make_binary_mrt, make_distal_mrt, make_mrt
from skmrt.diagnostics import describe_trial
from skmrt.exceptions import LabelWarning, MissingDataWarning, WindowWarning
from skmrt.inputs.exports import describe_codes
from skmrt.model_selection import ParticipantKFold
from skmrt.preprocessing import window
from skmrt.simulation import evaluate
from tests.support import (
    COLUMNS,
    STEPS,
    arm_columns,
    assert_same,
    fit,
    ignoring,
    small_trial,
)

R_NA = -(2**31)
DISTAL = {"y": "y", "A": "a", "groups": "id", "p_h": "p", "availability": "free"}


def dropping(moderators="1", controls="x1"):
    return WCLS(moderators, controls=controls, missing="drop")


def test_rs_integer_na_is_missing_on_heartsteps(heartsteps):
    steps = heartsteps["steps30"].fillna(R_NA).astype("int32")
    from_r, roles = heartsteps.assign(steps30=steps), STEPS | {"y": "steps30"}
    assert_same(*(dropping(controls="1").fit(X, **roles) for X in (from_r, heartsteps)))
    assert describe_trial(from_r, **roles).by_study["missing"].item() == 552
    assert from_r["steps30"].min() == R_NA


@pytest.mark.parametrize("column", ["y", "x1", "a", "smoker"])
@pytest.mark.parametrize(
    ("mark", "dtype"),
    [
        (R_NA, "int32"),
        (R_NA, "int64[pyarrow]"),
        (R_NA, object),
        (R_NA, "category"),
        (2.0**1023, float),
        (2.0**1023 * (1 + 26 / 4096), float),  # Stata's .z
        (2.0**127, "float32"),
        (-sys.float_info.max, float),
    ],
)
def test_a_programs_mark_is_missing(df, column, mark, dtype):
    df[column], gone = df[column].round().astype(int), df.index % 11 == 0
    values = pd.Series([mark if g else v for g, v in zip(gone, df[column], strict=True)])
    marked, model = df.assign(**{column: values.astype(dtype)}), dropping(controls="x1 + smoker")
    expected = fit(dropping(controls="x1 + smoker"), marked[~gone].reset_index(drop=True))
    assert_same(fit(model, marked), expected)
    with pytest.raises(ValueError, match=f"{column}.*is missing"):
        fit(model.set_params(missing="raise"), marked)


def test_statas_own_missing_values(df, tmp_path):
    df = df.assign(y=df["y"].mask(df.index % 11 == 0), x1=df["x1"].mask(df.index % 13 == 0))
    df.to_stata(tmp_path / "a.dta", write_index=False)
    read = pd.read_stata(tmp_path / "a.dta", convert_missing=True)
    assert_same(fit(dropping(), read), fit(dropping(), df))


def test_ids_of_128_bits_are_no_marks(df):
    ids = pd.Series([2**127 + int(j) for j in df["user_id"]], dtype=object)
    assert_same(fit(WCLS, df.assign(user_id=ids)), fit(WCLS, df))


@pytest.mark.parametrize("share", [0.002, 0.05, 0.6])
@pytest.mark.parametrize(
    ("column", "low", "high", "code"),
    [
        ("y", 1, 7, -99),
        ("y", 0, 1, 999),
        ("y", 0, 1, 9),
        ("y", 0, 9000, -9),
        ("x1", -3, 3, 99),
        ("x1", 18, 80, 999),
    ],
)
def test_a_missing_code_is_pointed_out(df, column, low, high, code, share):
    rng = np.random.default_rng(0)
    df = df[df["study"] == 1].reset_index(drop=True)
    df[column] = rng.integers(low, high + 1, len(df))
    fit(dropping(), df)
    count = int(np.ceil(share * len(df)))
    df.loc[: count - 1, column] = code
    with pytest.warns(MissingDataWarning, match=f"'{column}'.? is {code} in {count} row"):
        fit(dropping(), df)
    flags = describe_trial(df, **COLUMNS).flags
    assert f"is {code} in {count} row" in flags.set_index("kind")["finding"]["missing code"]


@pytest.mark.parametrize(
    "values", [range(10), range(1, 100), range(-9, 10), [-7, 0, 7], [8, 9], [*range(300, 900), 999]]
)
def test_a_scale_that_ends_on_a_code_is_left_alone(values):
    assert describe_codes(np.repeat(np.array(values, dtype=float), 5), "x") is None


def test_no_real_column_holds_a_code(shared):
    for path in shared.rglob("*.csv"):
        for name, column in pd.read_csv(path).select_dtypes("number").items():
            assert describe_codes(column.to_numpy(float), name) is None


@ignoring("FewParticipantsWarning")
def test_a_weight_may_hold_a_code_too(df):
    with pytest.warns(MissingDataWarning, match="sample_weight is 999"):
        fit(WCLS, df, sample_weight=np.where(df.index % 50, 1 + df["smoker"], 999))


def test_a_window_points_out_a_code_before_adding_it_up():
    df = pd.DataFrame({"id": 1, "t": range(4), "y": [1, 2, -99, 3], "a": [1, 0, 1, 0]})
    with pytest.warns(WindowWarning), pytest.warns(MissingDataWarning, match="-99"):
        window(df, "y", "a", groups="id", time="t", p_h=0.5, length=2)


@pytest.mark.parametrize("spelling", ["{:03}", "{}.0", "{}\ufeff"])
def test_an_id_in_two_spellings(df, spelling):
    plain, other = df["user_id"].astype(str), df["user_id"].map(spelling.format)
    with pytest.warns(LabelWarning, match="user_id"):
        fit(WCLS, df.assign(user_id=plain.where(df.index % 2 == 0, other)))
    reused = df["user_id"] % 20
    df = df.assign(user_id=reused.astype(str).where(df["study"] == 1, reused.map(spelling.format)))
    fit(WCLS, df)  # each study has its own spelling


def test_an_accent_in_two_forms(df):
    forms = [unicodedata.normalize(form, "café") for form in ("NFC", "NFD")]
    df["place"] = df["place"].replace({"home": forms[0], "work": forms[1]})
    with pytest.warns(LabelWarning, match=r"cafe\\u0301"):
        fit(WCLS("place", controls="1"), df)


@pytest.mark.parametrize("kind", ["arrow", "polars", "pandas"])
def test_long_integers_stay_apart_in_a_moderator(df, kind):
    df["k"] = pd.array(df["place"].factorize()[0], "Int64")
    df.loc[0, "k"] = pd.NA
    long = df.assign(k=df["k"] + 2**61)
    table = pa.Table.from_pandas(long).replace_schema_metadata()
    X = {"arrow": table, "polars": pl.from_arrow(table), "pandas": long}[kind]
    found, expected = fit(dropping("C(k)"), X), fit(dropping("C(k)"), df)
    assert_same(found, expected)
    assert_allclose(found.effect_table(), expected.effect_table())
    with pytest.raises(ValueError, match="become equal"):
        fit(dropping("k"), X)


def test_under_reticulate_a_plain_boolean_in_use_gets_a_warning(df, monkeypatch):
    monkeypatch.setitem(sys.modules, "rpycall", object())
    df["smoker"] = df["smoker"] == 1
    fit(WCLS(controls="x1"), df)
    fit(WCLS(controls="smoker"), df.astype({"smoker": "boolean"}))
    with pytest.warns(MissingDataWarning, match="smoker.*pandas_use_nullable_dtypes"):
        fit(WCLS(controls="smoker"), df)
    with pytest.warns(MissingDataWarning, match="'a'.*pandas_use_nullable_dtypes"):
        describe_trial(df.astype({"a": bool}), **COLUMNS, covariates="x1")


def test_whole_floats_are_counts(df):
    def learned(**counts):
        return fit(WCLS(controls="x1", outcome_model=LinearRegression(), **counts), df)

    assert_same(learned(cv=3.0, n_jobs=1.0), learned(cv=3))
    for make in (make_mrt, make_binary_mrt, make_distal_mrt):
        assert make(9.0, n_times=4.0, random_state=1.0).X.equals(
            make(9, n_times=4, random_state=1).X
        )
    folds = ParticipantKFold(2.0, shuffle=True, random_state=0.0)
    assert len(list(folds.split(df, groups="user_id"))) == 2
    models, draw = {"own": WCLS("x1")}, lambda random_state: make_mrt(9, 0, random_state=0)
    assert evaluate(models, draw, 2.0, n_jobs=1.0, random_state=0.0)["n_fits"].max() == 2
    with pytest.raises(ValueError, match=r"cv=2\.5"):
        learned(cv=2.5)


def test_the_advice_fits_the_fault(df):
    scale = np.resize(["Never", "Often", "Always"], len(df))
    for y in (scale, pd.Categorical(scale)):
        with pytest.raises(ValueError, match="labels of a scale"):
            fit(WCLS, df.assign(y=y))
    three = small_trial(n_arms=3)
    three.loc[three["study"] == 0, ["p_h_0", "p_h_1", "p_h_2"]] = 0.5, 0.5, 0
    with pytest.raises(ValueError, match=r"p_h\[2\].*0\. Every study must randomize"):
        fit(WCLS(controls="1", pooled=True), three, p_h=arm_columns(3))
    data = make_distal_mrt(10, random_state=0).X
    search = GridSearchCV(DCEE(), {"controls": ["x"]}, cv=ParticipantKFold(2), error_score="raise")
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        search.fit(data, data["y"], A="a", p_h="p", groups=data["id"])


def distal_models(missing):
    common = {"moderators": "day", "controls": "x + z + b0", "missing": missing}
    return DCEE(**common), MCEE(**common, mediator="m")


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("free", [0, 1])
@pytest.mark.parametrize("column", ["x", "day", "m"])
def test_a_distal_effect_never_loses_a_part_of_someones_rows(column, free, missing):
    df = make_distal_mrt(40, random_state=0).X
    df[column] = df[column].mask((df["free"] == free) & (df.index % 3 == 0))
    for model in distal_models(missing)[column == "m" :]:
        with pytest.raises(ValueError, match=f"'{column}' is missing.*would change it") as error:
            model.fit(df, **DISTAL)
        assert "set missing='drop'" not in str(error.value)


def test_the_gaps_that_keep_a_distal_estimand_are_accepted():
    df = make_distal_mrt(40, random_state=0).X
    on, gap = df["free"] == 1, df.index % 7 == 0
    for model, plain in zip(distal_models("drop"), distal_models("raise"), strict=True):
        for holed, whole in [
            (df.assign(p=df["p"].where(on), a=df["a"].where(on)), df),
            (df.assign(b0=df["b0"].mask(df["id"] == 3)), df[df["id"] != 3]),
            (df.assign(x=df["x"].mask(gap))[on], df[on & ~gap]),
        ]:
            assert_same(model.fit(holed, **DISTAL), plain.fit(whole, **DISTAL))


@pytest.mark.parametrize(
    ("scale", "codes"), [(range(6), [-99, -95]), (range(6), [-99, -100]), (range(1, 6), [99, 95])]
)
def test_an_unusual_code_does_not_hide_a_usual_one(scale, codes):
    values = np.array([*scale] * 20 + codes, dtype=float)
    assert f"is {codes[0]} in 1 row" in describe_codes(values, "x")


def test_oxygen_saturations_hold_no_code():
    assert describe_codes(np.array([*range(92, 101)] * 20 + [60.0]), "x") is None


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
@pytest.mark.parametrize("term", ["I(dose > 0.3)", "cut(dose, c(0, 0.1, 0.3, 0.5))"])
def test_single_precision_stays_on_its_side_of_a_cut(df, dtype, term):
    df["dose"] = np.random.default_rng(0).integers(1, 6, len(df)) / 10
    frames = df, df.astype({"dose": dtype})
    double, single = (WCLS(term, controls="1").fit(frame, **COLUMNS).coef_ for frame in frames)
    assert_allclose(single, double)


def test_dates_do_not_become_a_category_unasked(df):
    df["date"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(df.index % 3, "D")).date
    with pytest.warns(LabelWarning, match="dates.*category of 3 levels"):
        WCLS("date", controls="1").fit(df, **COLUMNS)
    assert len(WCLS("C(date)", controls="1").fit(df, **COLUMNS).coef_) == 3


def test_polars_timestamps_keep_their_zone(df):
    times = pd.Series(pd.to_datetime("2020-01-01 22:00") + pd.to_timedelta(df.index % 3, "D"))
    df["at"] = times.dt.tz_localize("America/Los_Angeles")
    frames = df, pl.from_pandas(df)
    ours, theirs = (describe_trial(frame, **COLUMNS, time="at").by_time for frame in frames)
    assert ours.index.equals(theirs.index)


def test_a_condition_has_both_of_its_rows_in_the_table_of_effects(df):
    model = WCLS("I(x1 > 1)", controls="1").fit(df, **COLUMNS)
    assert_allclose(model.effect_table()["estimate"], np.cumsum(model.coef_))
