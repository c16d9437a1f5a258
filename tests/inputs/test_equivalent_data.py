"""Untidy forms of the data that must give the answer of the tidy one."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skmrt import PETWCLS, PWCLS, WCLS
from skmrt.datasets import make_mrt
from tests.support import (
    METHODS,
    ROOT,
    assert_recovers,
    assert_same,
    few_people,
    fit,
    make,
    polynomial,
    rough_tilt,
    small_trial,
)


def pet(**parameters):
    return make(PETWCLS, **{"shared_moderators": "x1 + x2 + place"} | parameters)


@pytest.fixture(params=[None, polynomial(2)], ids=["linear", "learned"])
def model(request):
    return lambda **parameters: pet(outcome_model=request.param, **parameters)


def spelt(values, no, yes):
    return np.where(values, np.resize(yes, len(values)), np.resize(no, len(values)))


FORMS = {
    "text ids, shuffled": lambda d: d.assign(user_id=d["user_id"].astype(str)).sample(
        frac=1, random_state=0
    ),
    "ids reused": lambda d: d.assign(user_id=d["user_id"] - 20 * (1 - d["study"])),
    "float ids": lambda d: d.assign(user_id=d["user_id"] * 1.0),
    "long ids": lambda d: d.assign(user_id=d["user_id"].astype("uint64") + np.uint64(2**63)),
    "narrow ids": lambda d: d.assign(user_id=(5 * d["user_id"] - 120).astype("int8")),
    "duplicated index": lambda d: pd.concat(
        g.reset_index(drop=True) for _, g in d.groupby("study")
    ),
    "NaN in an unused column": lambda d: d.assign(notes=np.nan),
    "boolean": lambda d: d.astype({"a": bool, "study": bool}),
    "float": lambda d: d.astype({"a": float, "study": float}),
    "yes/no": lambda d: d.assign(a=spelt(d["a"], ["no", " No"], ["YES ", "yes"])),
    "true/false": lambda d: d.assign(a=spelt(d["a"], ["false", "FALSE"], ["True", " true"])),
    "digits": lambda d: d.assign(a=spelt(d["a"], ["0", " 0"], ["1 ", "1"])),
    "categorical": lambda d: d.astype(
        dict.fromkeys(["a", "study", "user_id", "place"], "category")
    ),
    "unused levels": lambda d: d.assign(
        place=pd.Categorical(d["place"], ["car", "home", "other", "work"]),
        a=pd.Categorical(d["a"], [0, 1, 2]),
        study=pd.Categorical(d["study"], [0, 1, 7]),
    ),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "polars": pl.from_pandas,
    "polars categorical": lambda d: pl.from_pandas(d).cast({"place": pl.Categorical}),
    "dict": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_frame(df, model, form):
    assert_same(fit(model(), FORMS[form](df)), fit(model(), df))


def test_float32(df):
    assert_same(
        fit(pet(), df.astype(dict.fromkeys(["x1", "x2", "y", "p_h"], "float32"))),
        fit(pet(), df),
        1e-4,
    )


@pytest.mark.parametrize(
    "form",
    [lambda s: s, np.asarray, list, pd.DataFrame, lambda s: s.to_numpy()[:, None], pl.from_pandas],
)
def test_forms_of_the_arguments(df, form):
    y, a, study, ids, p_h = (form(df[name]) for name in ["y", "a", "study", "user_id", "p_h"])
    model = pet().fit(df[["x1", "x2", "x3", "place"]], y, a, study, groups=ids, p_h=p_h)
    assert_same(model, fit(pet(), df))


def test_an_array_has_columns_x0_x1(df):
    model = PWCLS("x0", "x0 + x1")
    X = df[["x1", "x2", "x3"]].to_numpy()
    model.fit(X, df["y"], df["a"], df["study"], groups=df["user_id"], p_h=df["p_h"])
    assert_same(model, fit(PWCLS, df))
    assert_allclose(model.predict(X), model.predict(X[:, :1]))


def test_participants_come_from_the_first_level_of_a_multiindex(df):
    indexed = df.set_index(["user_id", df.groupby("user_id").cumcount()])
    assert_same(fit(pet(), indexed, groups=None), fit(pet(), df))


def test_default_formulas_are_the_unnamed_columns(df):
    features = df.drop(columns=["event", "smoker"])
    every = "x1 + x2 + x3 + place"
    assert_same(fit(PETWCLS("x1"), features), fit(PETWCLS("x1", every, controls=every), df))


@pytest.mark.parametrize(
    "labels",
    [("b", "a"), (2.5, 7.0), ((1, "x"), (0, "y")), ("new", 3), pd.to_datetime(["2020", "2019"])],
)
def test_study_labels_of_any_type(df, labels):
    other = df.assign(study=[labels[1 - s] for s in df["study"]])
    model = fit(pet(internal=labels[0]), other)
    assert_same(model, fit(pet(), df))
    assert str(labels[1]) in str(model.summary())


@pytest.mark.parametrize("coding", [(False, True), (0.0, 1.0), ("No", " yes "), ("0", "1")])
@rough_tilt
def test_anything_goes_on_unavailable_rows(df, model, coding):
    off = (np.arange(len(df)) % 5 == 0) | (df["user_id"] == 2)
    other = df.assign(on=np.where(off, *coding), p_h=df["p_h"].mask(off, 0))
    for name in ["x1", "x2", "y", "a", "place", "user_id", "study"]:
        other[name] = other[name].mask(off)
    fitted = fit(model(), other, availability="on")
    assert_same(fitted, fit(model(), df[~off]))
    assert len(fitted.influence_) == 43


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("column", ["outcome", "x3", "a", "p_h"])
def test_dropping_equals_removing_beforehand(df, method, column):
    gone = (np.arange(len(df)) % 11 == 0) | (df["user_id"] == 2)
    other = df.assign(
        **{c: df[c].mask(gone) for c in (["y", "event"] if column == "outcome" else [column])}
    )
    model = fit(make(method, missing="drop"), other)
    assert_same(model, fit(method, df[~gone]))
    data = model.summary().tables["Data"]
    assert data["dropped"].to_dict() == {s: gone[df["study"] == s].sum() for s in data.index}
    assert data.loc[1, "participants"] == 19


@pytest.mark.parametrize(
    "name", ["step count", "steps.pre", "âge", "a+b", "$a_b$", "<b>x</b>", "1st", "class"]
)
@few_people
def test_awkward_column_names(df, name):
    other, expected = df.rename(columns={"x1": name}), fit(pet(), df)
    for formula in ([name], f"`{name}`", f"~ `{name}`", name):
        model = fit(
            pet(moderators=formula, shared_moderators=["x2", "place"], controls=["x3"]), other
        )
        assert_same(model, expected)
        assert list(model.coef_names_) == ["Intercept", name]
    if name != "class":
        spline = fit(WCLS(f"bs(`{name}`, df=3)", controls="1"), other)
        assert_same(spline, fit(WCLS("bs(x1, df=3)", controls="1"), df))


def test_arms_as_words_or_from_one(df):
    expected = fit(pet(), df)
    assert_same(fit(pet(reference=1), df.assign(a=df["a"] + 1)), expected)
    assert_same(
        fit(pet(reference="none"), df.assign(a=np.where(df["a"], "alert", "none"))), expected
    )


def test_probabilities_by_arm_as_a_mapping_frame_or_array():
    frame = small_trial(n_arms=3)
    expected = fit(pet(), frame, p_h={k: f"p_h_{k}" for k in range(3)})
    by_arm = frame.filter(like="p_h_").set_axis(range(3), axis=1)
    for p_h in (by_arm, by_arm[[2, 0, 1]], by_arm.to_numpy()):
        assert_same(fit(pet(), frame, p_h=p_h), expected)


@rough_tilt
def test_long_participants_take_memory_in_proportion_to_their_rows():
    data = make_mrt(5, 5, n_times=20_000, random_state=0)
    tracemalloc.start()
    model = make(PETWCLS).fit(**data.arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * len(data.y)
    assert len(model.influence_) == 10


def test_the_manuals_lagged_effect_is_its_true_2():
    page, names = (ROOT / "docs" / "data.md").read_text(encoding="utf-8"), {}
    for block in page.split("```python\n")[1:]:
        exec(block.partition("```")[0], names)
    assert_recovers(names["lagged"], 2)
