import re
import sys
from html.parser import HTMLParser

import docx
import numpy as np
import pytest
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmrt import (
    EMEE,
    PWCLS,
    WCLS,
    ExternalEffect,
    MetaEstimator,
    compare,
    pool_imputations,
    report,
)
from skmrt.exceptions import LabelWarning, SkmrtWarning
from tests.support import METHODS, STEPS, fit, make, rough_tilt

NAMES = ["a_b%&", "<b>", "x|y", "*$a$* [b](c)", r"\input{x}"]


def test_heartsteps_as_a_paper_prints_it(heartsteps):
    common = {"controls": "log_steps30pre", "p_r": 0.6}
    steps = WCLS("day", **common).fit(heartsteps, **STEPS)
    walked = EMEE("day", **common).fit(heartsteps, **STEPS | {"y": heartsteps["log_steps30"] > 0})
    table = report({"Steps": steps, "Walked": walked}, labels={"day": "Day"}).table
    # From MRTAnalysis: 0.5074 (0.1505), -0.01848 (0.00610) and 0.0934 (0.0394), on 32 df.
    assert table["Steps"].str.replace("−", "-").to_dict() == {
        "Intercept": "0.51 (0.20 to 0.81); p = 0.002",
        "Day": "-0.0185 (-0.0309 to -0.0061); p = 0.005",
        "Participants": "37",
        "Decision points": "6,061",
    }
    assert table.loc["Intercept", "Walked"].startswith("1.098 (1.013 to 1.190)")


@rough_tilt
@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_described_and_what_is_cited_is_listed(df, method):
    found = report(fit(method, df))
    assert "causal excursion effect of a" in found.methods
    assert "x1, x2 and x3" in found.methods
    cited = set(re.findall(r"([A-Z]\w+)(?: et al\.| and \w+) \(?(\d{4})", found.methods))
    assert len(cited) == len(found.references) > 0
    assert all(
        any(r.startswith(name) and year in r for r in found.references) for name, year in cited
    )


def test_the_paragraph_gives_the_bound_the_weight_and_every_warning(df):
    df["y"] = df["y"].mask(df.index % 9 == 0)
    with pytest.warns(SkmrtWarning):
        model = fit(make(PWCLS, max_discrepancy=1.5, missing="drop"), df, p_h=None)
    methods = report(model).methods
    assert "root mean square of 1.5" in methods
    assert f"weight {model.borrowing_.item():.2g}" in methods
    assert f"left out {df['y'].isna().sum()} decision points" in methods
    assert all(warning in methods for warning in model.warnings_)
    assert "in advance" not in methods


def test_pipelines_imputations_meta_estimators_and_summaries(df):
    given = {"wcls__A": df["a"], "wcls__groups": df["user_id"], "wcls__p_h": df["p_h"]}
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), WCLS("x1"))
    pilot = ExternalEffect.from_estimator(
        fit(make(WCLS, moderators="x1 + x2", internal=0), df), "pilot"
    )
    borrower = make(PWCLS, external_effects=pilot)
    fits = {
        "came out of StandardScaler": pipeline.fit(df[["x1", "x2"]], df["y"], **given),
        "Rubin's rules": pool_imputations(
            [fit(WCLS, df.assign(y=df["y"] + k * df["a"])) for k in (0, 1)]
        ),
        "combined 2 estimators": fit(MetaEstimator([("a", make(WCLS)), ("b", make(PWCLS))]), df),
        "a summary of the study “pilot”": fit(borrower, df[df["study"] == 1]),
    }
    for words, model in fits.items():
        assert words in report(model).methods
    assert "pilot" in repr(borrower)
    assert len(repr(borrower)) < 250


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.texts = []
        self.feed(html)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.parametrize("name", NAMES)
def test_names_stay_text(df, name, tmp_path):
    found = report({name: fit(WCLS([name], controls="1"), df.rename(columns={"x1": name}))})
    from_markdown = MarkdownIt("commonmark").enable("table").render(found.as_markdown())
    for html in (found.as_html(), from_markdown):
        assert Page(html).texts.count(name) == 2  # as a title and as a term
    found.save(tmp_path / "paper.docx")
    cells = docx.Document(tmp_path / "paper.docx").tables[0].cell
    assert cells(0, 1).text == cells(2, 0).text == name
    assert cells(1, 1).text == found.table.iloc[0, 0].replace("-", "−").replace("; ", "\n")
    assert name not in found.as_latex()
    assert found.as_text().count(name) >= 2


def test_latex_escapes(df):
    latex = report({r"a_b%& <\x>": fit(WCLS, df)}).as_latex()
    assert r"a\_b\%\& \textless{}\textbackslash{}x\textgreater{}" in latex


def test_files_and_bad_input(df, tmp_path, monkeypatch):
    found = report(model := fit(WCLS, df), digits=1, alpha=0.1)
    upper, pvalue = model.summary(0.1).table.loc["x1", ["upper", "pvalue"]]
    assert found.table.iloc[1, 0].endswith(f"to {upper:.1f}); p = {pvalue:.2f}")
    for suffix, text in {
        "txt": found.as_text(),
        "md": found.as_markdown(),
        "tex": found.as_latex(),
    }.items():
        found.save(path := tmp_path / f"paper.{suffix}")
        assert path.read_text("utf-8") == text
    with pytest.raises(ValueError, match="suffix"):
        found.save(tmp_path / "paper.pdf")
    with pytest.warns(LabelWarning, match="'x11'"):
        report(model, labels={"x11": "Stress"})
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match=r"skmrt\[word\]"):
        found.save(tmp_path / "paper.docx")


def test_effect_table_takes_every_level_and_holds_numbers_at_their_mean(df):
    model = fit(WCLS("x1 + place", controls="1"), df)
    at = {"x1": df.query("study == 1")["x1"].mean(), "place": ["home", "other", "work"]}
    assert_allclose(model.effect_table()["estimate"], model.predict(at))
    chosen = model.effect_table({"x1": [0, 2], "place": "work"})
    assert_allclose(chosen.iloc[1], model.contrast("Intercept + 2*x1 + `place[T.work]`").iloc[0])
    assert chosen.index.get_level_values("x1").tolist() == [0, 2]


def test_compare_shows_its_intervals_and_compares_like_with_like(df):
    table = compare({"marginal": fit(make(WCLS, moderators="1"), df), "moderated": fit(PWCLS, df)})
    assert "..." not in repr(table)
    assert np.isnan(table.loc["moderated", "equivalent_participants"]).all()


def test_a_ratio_is_rounded_on_its_own_scale(df):
    counts = np.random.default_rng(0).poisson(np.where(df["a"], 100, 1))
    model = fit(EMEE(controls="1"), df, y=counts)
    assert 1 < np.exp(model.coef_) * model.stderr_ < 10  # so one decimal shows two of its digits
    assert report(model).table.iloc[0, 0].startswith(f"{np.exp(model.coef_[0]):.1f} (")
