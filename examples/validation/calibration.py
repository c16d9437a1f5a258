"""Measure bias, coverage and error rates beyond the paper's own simulation.

python examples/validation/calibration.py [PART ...]

With no PART, all are run. --help lists them.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _calibration_analysis import distal, records, sizes
from _calibration_borrowing import bounds, summaries, variances
from _calibration_guards import alarms, arms, missing, precision, probabilities, tilts
from _calibration_people import heavy, people, ranges, slopes
from _calibration_plans import plans, sequels
from _calibration_promise import attacks, discrepancies, leaks, misfits, skews, tables, widths
from _calibration_teams import codings, responses, sensors
from _report import OWN, SHARED, TILTED, parser, repeat, run, show
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.tree import DecisionTreeRegressor

from skmrt import AWCLS, DRWCLS, EMEE, ETWCLS, PEMEE, PETWCLS, PWCLS, WCLS
from skmrt.datasets import make_binary_mrt, make_mrt
from skmrt.diagnostics import shared_effects_test

COLUMNS = ["bias", "bias_mcse", "rmse", "coverage", "coverage_mcse", "width", "warned", "n_failed"]
CUBIC = make_pipeline(PolynomialFeatures(3), LinearRegression())


def pooling(**parameters: Any) -> dict[str, Any]:
    """Return the five pooling methods."""
    models = {method.__name__: method(**SHARED) for method in (AWCLS, PWCLS)}
    models |= {method.__name__: method(**TILTED) for method in (ETWCLS, DRWCLS, PETWCLS)}
    return {name: model.set_params(**parameters) for name, model in models.items()}


def learners(options: argparse.Namespace) -> None:
    """Compare outcome models for P-WCLS."""
    outcome_models = {
        "linear": None,
        "cubic": CUBIC,
        "constant": DummyRegressor(),
        "full tree": DecisionTreeRegressor(),
    }
    models = {name: PWCLS(**SHARED, outcome_model=m) for name, m in outcome_models.items()}
    show("P-WCLS by outcome model, 400 + 400", run(models, make_mrt, options), COLUMNS)


def without_p_h(random_state: int) -> dict[str, Any]:
    """Draw 100 + 100 participants, and withhold their randomization probabilities."""
    return make_mrt(100, 100, random_state=random_state) | {"p_h": None}


def boosting(options: argparse.Namespace) -> None:
    """Learn p_h and the density ratio by gradient boosting, with the cubic outcome model."""
    boosted = HistGradientBoostingClassifier(max_iter=50, max_depth=3, random_state=0)
    learned = {**SHARED, "outcome_model": CUBIC, "propensity_model": boosted}
    models = {"PWCLS": PWCLS(**learned)}
    models |= {
        m.__name__: m(**learned, density_ratio_model=boosted) for m in (ETWCLS, DRWCLS, PETWCLS)
    }
    show("Boosted p_h and density ratio, 100 + 100", run(models, without_p_h, options), COLUMNS)


def designs(options: argparse.Namespace) -> None:
    """Try three arms and three studies, with the linear and with the cubic outcome model."""
    for title, make_data, internal in (
        ("Three arms, 200 + 200", partial(make_mrt, 200, 200, n_arms=3), 1),
        ("Three studies, 200 + 100 + 100", partial(make_mrt, 200, [100, 100]), "internal"),
    ):
        models = pooling(internal=internal)
        models |= {
            f"{n}, cubic": m for n, m in pooling(internal=internal, outcome_model=CUBIC).items()
        }
        show(title, run(models, make_data, options), COLUMNS)


def risks(options: argparse.Namespace) -> None:
    """Pool binary and count outcomes."""
    models = {"EMEE": EMEE(**OWN), "naive": EMEE(**OWN, pooled=True), "PEMEE": PEMEE(**SHARED)}
    for outcome in ("binary", "count"):
        table = run(models, partial(make_binary_mrt, outcome=outcome), options)
        show(f"A {outcome} outcome, 40 + 80", table, COLUMNS)


def rejects(size: int, shift: float, seed: Any) -> bool:
    """Test shared effects at the 5% level."""
    data = make_mrt(size, size, shift=shift, random_state=seed)
    return shared_effects_test(PWCLS(**SHARED), **data.arguments).pvalue < 0.05


def tests(options: argparse.Namespace) -> None:
    """Measure the size and power of the test of shared effects."""
    rates = {
        f"{size} + {size}": {
            s: 100 * repeat(partial(rejects, size, s), options).mean() for s in (0, 2.5, 5, 10, 20)
        }
        for size in (25, 400)
    }
    show("Shared effects: % rejected, by shift in the external effect", pd.DataFrame(rates).T)


def covers(models: dict[str, Any], size: int, seed: Any) -> list[bool]:
    """Tell whether each model's simultaneous band holds the whole true curve."""
    data, x1 = make_mrt(size, size, random_state=seed), np.linspace(-2, 2, 41)
    truth = data.coef[0] + data.coef[1] * x1
    fits = [model.fit(**data.arguments) for model in models.values()]
    found = [model.predict_interval({"x1": x1}, simultaneous=True) for model in fits]
    return [((band["lower"] <= truth) & (truth <= band["upper"])).all() for band in found]


def bands(options: argparse.Namespace) -> None:
    """Measure simultaneous bands over x1 from -2 to 2."""
    models = {
        "WCLS": WCLS(**OWN),
        "PWCLS": PWCLS(**SHARED),
        "PWCLS, spline": PWCLS(**SHARED | {"moderators": "bs(x1, df=4)"}),
        "PETWCLS": PETWCLS(**TILTED),
    }
    rates = {
        f"{n} + {n}": 100 * repeat(partial(covers, models, n), options).mean(axis=0)
        for n in (25, 100)
    }
    show("Simultaneous 95% bands: % that cover the whole curve", pd.DataFrame(rates, list(models)))


def main() -> None:
    """Run the parts named on the command line, or all of them."""
    every = (
        bounds, widths, leaks, misfits, discrepancies, tables, attacks, variances, summaries, plans,
        tilts, probabilities, precision, alarms, missing, arms, records, distal, sizes,
        people, heavy, skews, slopes, ranges, learners, boosting, designs, risks, tests, bands,
        sensors, responses, codings, sequels,
    )  # fmt: skip
    parts = {part.__name__: part for part in every}
    arguments = parser(__doc__, 1000)
    arguments.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    options = arguments.parse_args()
    if unknown := set(options.parts) - set(parts):
        arguments.error(f"unknown part {unknown.pop()!r}")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
