"""The file of an ExternalEffect."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmrt import PWCLS, WCLS, ExternalEffect
from tests.support import fit, small_trial

STORED = Path(__file__).with_name("external_effect_v1.json")  # never rewrite it
TEXT = STORED.read_text(encoding="utf-8")


def summarise(n_participants):
    model = fit(WCLS("x1 + place", controls="x3"), small_trial(n_participants, 0))
    return ExternalEffect.from_estimator(model, "pilot")


@pytest.mark.parametrize("version", [1, 2])
def test_the_stored_file_opens_whole(version, tmp_path):
    path = STORED.with_name(f"external_effect_v{version}.json")
    effect, fields = ExternalEffect.load(path), json.loads(path.read_bytes())
    assert (effect.name, effect.n_participants) == ("pilot", 30)
    assert effect.coef.to_dict() == dict(zip(fields["columns"], fields["coef"], strict=True))
    effect.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_bytes()).items() >= fields.items()
    model = PWCLS("x1", "x1 + place", controls="x3", external_effects=effect)
    assert fit(model, small_trial(20, 0, seed=5)).borrowing_["pilot"] == 1


def test_a_file_does_not_grow_with_the_participants(tmp_path):
    counts = []
    for n in (20, 400):
        summarise(n).save(tmp_path / "a.json")
        assert ExternalEffect.load(tmp_path / "a.json") == summarise(n)
        counts.append((tmp_path / "a.json").read_text().count(","))
    assert counts[0] == counts[1]


def test_the_printout_shows_every_figure_of_the_file():
    shown = []
    for word in str(ExternalEffect.load(STORED)).replace(",", "").replace("−", "-").split():
        if word.lstrip("-")[:1].isdigit():
            shown.append(float(word))
    fields = json.loads(TEXT)
    for name in ("n_participants", "n_rows", "coef", "cov", "H", "M"):
        for value in np.ravel(fields[name]):
            assert np.isclose(shown, value, rtol=5e-3, atol=1e-3).any(), name


@pytest.mark.parametrize(
    "content",
    [TEXT.encode("utf-8-sig"), TEXT.replace("\n", "\r\n").encode(), TEXT.encode("utf-16")],
    ids=["byte-order mark", "Windows line ends", "UTF-16"],
)
def test_a_file_that_an_editor_saved(tmp_path, content):
    (tmp_path / "a.json").write_bytes(content)
    assert ExternalEffect.load(tmp_path / "a.json") == ExternalEffect.load(STORED)


def changed(**fields):
    return json.dumps(json.loads(TEXT) | fields)


BAD = {
    "truncated": TEXT[:300],
    "not complete JSON": "",
    "not a skmrt file": '{"coef": [1]}',
    "Upgrade skmrt": changed(version=3),
    "lacks the field 'noise_factor'": changed(version=2),
    "noise_factor must be above 0": changed(version=2, noise_factor=0),
    "not a finite number": changed(coef=[1, 2, 3, np.nan]),
    "has the size": changed(coef=[1, 2]),
    "not symmetric": changed(cov=np.triu(np.ones((4, 4))).tolist()),
    "not positive definite": changed(cov=np.ones((4, 4)).tolist()),
    "n_participants=True": changed(n_participants=True),
    "unknown field": changed(rows=[]),
    "twice": TEXT.replace('"name"', '"name": "b", "name"'),
    "over 50 MB": None,
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files(tmp_path, message):
    (tmp_path / "a.json").write_text(BAD[message] if message != "over 50 MB" else " " * 51_000_000)
    with pytest.raises(ValueError, match=f"a.json.*{message}"):
        ExternalEffect.load(tmp_path / "a.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        ExternalEffect.load(STORED).save(tmp_path / "a.json")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.json": "old"}


@pytest.mark.parametrize("name", ["I(open('ran', 'w').close())", "<script>alert(1)</script>"])
def test_text_stays_text(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Path("a.json").write_text(TEXT.replace('"x1"', json.dumps(name)).replace("pilot", "<b>p"))
    effect, df = ExternalEffect.load("a.json"), small_trial(20, 0, seed=5)
    with pytest.raises(ValueError, match="do not match"):
        fit(PWCLS("1", "x1 + place", controls="x3", external_effects=effect), df)
    model = PWCLS([name], [name, "place"], controls="x3", external_effects=effect)
    fit(model, df.rename(columns={"x1": name}))
    usual = PWCLS("x1", "x1 + place", controls="x3", external_effects=ExternalEffect.load(STORED))
    assert_allclose(model.coef_, fit(usual, df).coef_)
    for html in (effect._repr_html_(), model.summary().as_html()):
        assert "<script>" not in html
        assert "<b>p" not in html
    assert not Path("ran").exists()
