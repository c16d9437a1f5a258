"""The parts of calibration.py that try to break the promise of `max_discrepancy`.

The promise is an interval that is valid within the bound, and no wider than not borrowing.
"""

import argparse
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import _scenarios as designs
import numpy as np
import pandas as pd
from _report import SHARED, TILTED, repeat, show
from _scenarios import Data, arguments
from sklearn import clone

from skmrt import DRWCLS, EMEE, PEMEE, PETWCLS, PWCLS, WCLS, ExternalEffect
from skmrt.datasets import make_binary_mrt, make_mrt

COMMON = {"controls": "w", "internal": 0}
WARNINGS = {
    "misfit": "seems to lack",
    "discrepancy": "differs from the internal",
    "precision": "lost precision",
}
Design = Callable[[int], Data]


def bounded(R: str, S: str, bound: float | None, **more: Any) -> PWCLS:
    """Return P-WCLS as the scenarios are fitted."""
    return PWCLS(R, S, **COMMON | more, max_discrepancy=bound)


def as_table(file: ExternalEffect) -> ExternalEffect:
    """Keep of a file what a paper would print, with its covariance."""
    sizes = {"n_participants": file.n_participants, "n_rows": file.n_rows}
    return ExternalEffect.from_table(
        file.coef, cov=file.cov, name=file.name, scale=file.scale, **sizes
    )


def _interval(model: Any, data: Data, L: Any) -> tuple[bool, float]:
    weights = np.eye(len(model.coef_))[0] if L is None else np.array(L)
    lower, upper = model.contrast(weights).iloc[0][["lower", "upper"]]
    return lower <= weights @ np.atleast_1d(data["coef"]) <= upper, upper - lower


def _once(model: Any, design: Design, L: Any, seed: int) -> list[float]:
    data = design(seed)
    own = EMEE() if isinstance(model, PEMEE) else WCLS()
    own.set_params(**{k: v for k, v in model.get_params(False).items() if k in own.get_params()})
    fits = [clone(m).fit(**arguments(data)) for m in (model, own)]
    warned = [any(text in w for w in fits[0].warnings_) for text in WARNINGS.values()]
    return [*_interval(fits[0], data, L), *_interval(fits[1], data, L), *warned]


def measure(
    model: Any, design: Design, options: argparse.Namespace, L: Any = None
) -> dict[str, float]:
    """Return the coverage, the width over not borrowing, and the warnings' rates."""
    covers, width, own_covers, own_width, *warned = repeat(
        partial(_once, model, design, L), options
    ).T
    return {
        "coverage": 100 * covers.mean(),
        "own coverage": 100 * own_covers.mean(),
        "width ratio": np.mean(width / own_width),
        "worst ratio": np.max(width / own_width),
        **{name: 100 * rate.mean() for name, rate in zip(WARNINGS, warned, strict=True)},
    }


def _table(title: str, cases: dict[str, tuple[Any, ...]], options: argparse.Namespace) -> None:
    rows = {name: measure(case[0], case[1], options, *case[2:]) for name, case in cases.items()}
    show(title, pd.DataFrame(rows).T)


def widths(options: argparse.Namespace) -> None:
    """Borrow from studies whose rows tell less."""
    model = bounded("1", "home", 0.03)
    cases = {
        "unlike()": (model, designs.unlike),
        "unlike(noise=3)": (model, partial(designs.unlike, noise=3)),
        "unlike(p=0.05)": (model, partial(designs.unlike, p=0.05)),
        "few_and_varied": (model, designs.few_and_varied),
        "many_skewed(2)": (bounded("1", "x", 0.03), partial(designs.many_skewed, n_studies=2)),
        "drifted(0.03)": (bounded("x", "x + home", 0.03), partial(designs.drifted, shift=0.03)),
    }
    _table("Studies of another dispersion, B = 0.03", cases, options)


def leaks(options: argparse.Namespace) -> None:
    """Let the studies differ in a nuisance."""
    risk = PEMEE("home", "home", **COMMON, max_discrepancy=0.1)
    weighted = partial(bounded, "1", "1", missing="weight")
    cases = {
        "missing_unalike, B = 0.3": (weighted(0.3), designs.missing_unalike),
        "missing_unalike, no bound": (weighted(None), designs.missing_unalike),
        "risk_unalike, at home": (risk, designs.risk_unalike, [1, 1]),
        "confounded_unalike": (
            bounded("1", "1", 0.1, controls="x", propensity_model="w"), designs.confounded_unalike,
        ),
    }  # fmt: skip
    _table("Studies that differ in a nuisance", cases, options)


def _pasted(model: Any, design: Design, seed: int) -> list[float]:
    """Follow the warning's advice, if there is one."""
    data = design(seed)
    fit = clone(model).fit(**arguments(data))
    if advice := re.search(r"shared_moderators='(.*?)'", " ".join(fit.warnings_)):
        fit = clone(model).set_params(shared_moderators=advice[1]).fit(**arguments(data))
    return [_interval(fit, data, None)[0], any(WARNINGS["misfit"] in w for w in fit.warnings_)]


def _paper(size: int, seed: int) -> Data:
    return make_mrt(size, size, random_state=seed)


def _binary(seed: int) -> Data:
    return make_binary_mrt(random_state=seed)


def misfits(options: argparse.Namespace) -> None:
    """Measure MisfitWarning where the formula for S is wrong, and where it is right."""
    slow = partial(designs.fading_curve, start=0.6, scale=14, days=(28, 112))
    wrong = {
        "fading_curve": (bounded("1", "day", 0.03), designs.fading_curve),
        "age_curve": (bounded("1", "age", 0.03), designs.age_curve),
        "place_by_day": (bounded("1", "home + day", 0.03), designs.place_by_day),
        "curved_and_noisy": (
            bounded("1", "x", None, variance_model="auto"),
            designs.curved_and_noisy,
        ),
        "DR, 28 days from 112": (DRWCLS("1", "day", **COMMON), slow),
    }
    _table("A wrong formula for S", wrong, options)
    followed = {
        n: 100 * repeat(partial(_pasted, *case), options).mean(0) for n, case in wrong.items()
    }
    show("After the advice", pd.DataFrame(followed, ["coverage", "misfit"]).T)
    sound = {
        "short_external": (bounded("1", "day", 0.03), designs.short_external),
        "younger_external": (bounded("1", "age", 0.03), designs.younger_external),
        "many_skewed(8)": (bounded("1", "x", None), designs.many_skewed),
        "the paper's, 25 + 25": (PWCLS(**SHARED), partial(_paper, 25)),
        "the paper's, 400 + 400": (PWCLS(**SHARED), partial(_paper, 400)),
        "the paper's, PET, 100 + 100": (PETWCLS(**TILTED), partial(_paper, 100)),
        "the paper's, DR, 100 + 100": (DRWCLS(**TILTED), partial(_paper, 100)),
        "binary": (PEMEE(**SHARED), _binary),
    }
    _table("A right formula for S", sound, options)


def discrepancies(options: argparse.Namespace) -> None:
    """Measure DiscrepancyWarning within the bound, and beyond it."""
    cases = {
        f"off by {shift}, B = {bound}": (
            bounded("x", "x + home", bound), partial(designs.drifted, shift=shift),
        )
        for shift, bound in ((0, None), (0.1, 0.1), (0.1, None), (0.3, None), (0.5, 0.1))
    }  # fmt: skip
    _table("drifted", cases, options)


def _as_summary(design: Design, S: str, bound: float, seed: int) -> list[float]:
    data = design(seed)
    given, theirs = arguments(data), data["X"]["study"] == 1
    pilot = WCLS(S, controls="w").fit(**given | {"X": data["X"][theirs], "study": None})
    file = ExternalEffect.from_estimator(pilot, "pilot")
    fits = [
        bounded("x", S, bound, external_effects=effect).fit(**given | {"X": data["X"][~theirs]})
        for effect in (file, as_table(file))
    ]
    return [value for fit in fits for L in np.eye(2) for value in _interval(fit, data, L)]


def tables(options: argparse.Namespace) -> None:
    """Borrow from a table with its covariance, and from a file of the same figures."""
    cases = {
        "varied_people, B = 0.1": (designs.varied_people, "x", 0.1),
        "drifted, B = 0.05": (partial(designs.drifted, slope=0.05), "x + home", 0.05),
        "quiet_stratum, B = 0.06": (designs.quiet_stratum, "x", 0.06),
    }
    index = pd.MultiIndex.from_product(
        [["file", "table"], ["intercept", "slope"], ["coverage", "width"]]
    )
    found = {n: repeat(partial(_as_summary, *case), options).mean(0) for n, case in cases.items()}
    show("Tables and files", pd.DataFrame(found, index))


def attacks(options: argparse.Namespace) -> None:
    """Try designs that no rule was made for, each with a discrepancy at the bound."""
    model, risk = bounded("1", "home", 0.05), PEMEE("1", "home", **COMMON, max_discrepancy=0.05)
    cases = {
        "opposite control slopes": (model, designs.opposite_slopes),
        "rare outliers outside": (model, designs.outlying_external),
        "12 people borrow from 10 small studies": (model, designs.many_small),
        "dropout and noise that grow outside": (
            bounded("1", "day", 0.05, missing="weight", variance_model="auto"), designs.wearing_out,
        ),
        "rare events outside": (risk, designs.rare_outside),
    }  # fmt: skip
    _table("Other designs, B = 0.05", cases, options)


def _from_summaries(design: Design, S: str, seed: int) -> list[float]:
    """Borrow from a file of each external study, and then from its table."""
    data, files = design(seed), []
    given, (own, *others) = arguments(data), (rows for _, rows in data["X"].groupby("study"))
    for number, rows in enumerate(others):
        pilot = WCLS(S, controls="x + w").fit(**given | {"X": rows, "study": None})
        files.append(ExternalEffect.from_estimator(pilot, f"pilot {number}"))
    models = [
        bounded("1", S, 0.05, controls="x + w", external_effects=effects)
        for effects in (files, list(map(as_table, files)))
    ]
    alone = _interval(WCLS(controls="x + w", internal=0).fit(**given), data, None)[1]
    found = [_interval(model.fit(**given | {"X": own}), data, None) for model in models]
    return [value for covers, width in found for value in (100 * covers, width / alone)]


def skews(options: argparse.Namespace) -> None:
    """Borrow where the outcome is skewed, so that a low estimate comes with a low variance."""
    model = partial(bounded, "1", bound=0.05, controls="x + w")
    risk = PEMEE("1", "1", **COMMON, max_discrepancy=0.1)
    cases = {
        "engagement, one study of 100": (
            model("1"),
            partial(designs.engagement, n_external=1, size=100),
        ),
        "engagement, two of 25": (model("1"), partial(designs.engagement, n_external=2)),
        "engagement, seven of 25": (model("1"), designs.engagement),
        "engagement, seven, three arms": (model("1"), designs.engagement_in_three_arms),
        "engagement, seven, a variance model": (
            model("1", variance_model="auto"),
            designs.engagement,
        ),
        "the same with no bound and no discrepancy": (
            bounded("1", "1", None, controls="x + w", variance_model="auto"),
            partial(designs.engagement, lower=0),
        ),
        "p = 0.2, seven": (model("x"), designs.many_lower),
        "p = 0.2, seven, a variance model": (model("x", variance_model="auto"), designs.many_lower),
        "a rare event, two": (risk, partial(designs.rare_events, n_external=2)),
        "a rare event, seven": (risk, designs.rare_events),
    }
    _table("Each study lower by its bound", cases, options)
    summarised = {"engagement": (designs.engagement, "1"), "p = 0.2": (designs.many_lower, "x")}
    index = pd.MultiIndex.from_product([["files", "tables"], ["coverage", "width ratio"]])
    found = {
        n: repeat(partial(_from_summaries, *c), options).mean(0) for n, c in summarised.items()
    }
    show("Seven summaries", pd.DataFrame(found, index).T)
