"""Search over all three of the paper's nuisance models, and combine the winner with WCLS.

    python examples/grid_search.py [PATH]

PATH is as for heartsteps.py. The simulated outcome is exactly cubic, so its gain is a best case.
The external study's probability of treatment is withheld, so that it has to be learned too.
"""

import argparse
from typing import Any

import pandas as pd
import sklearn
from _heartsteps_data import OWN, SHARED, load
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from skmrt import DRWCLS, WCLS, MetaEstimator, compare
from skmrt.datasets import make_mrt
from skmrt.model_selection import ParticipantKFold

# Each nuisance, its learner and the degrees to try.
NUISANCES = {
    "outcome_model": (LinearRegression(), [1, 3]),
    "propensity_model": (LogisticRegression(), [1, 2]),
    "density_ratio_model": (LogisticRegression(), [1, 2]),
}


def search_and_combine(title: str, own: WCLS, robust: DRWCLS, **arguments: Any) -> None:
    """Print each candidate's held-out score, and the estimates."""
    grid = {}
    for name, (last, degrees) in NUISANCES.items():
        robust.set_params(**{name: make_pipeline(StandardScaler(), PolynomialFeatures(), last)})
        grid[f"{name}__polynomialfeatures__degree"] = degrees
    search = GridSearchCV(robust, grid, cv=ParticipantKFold(3), error_score="raise")
    search.fit(**arguments)
    scores = pd.DataFrame(search.cv_results_["params"]).rename(columns=lambda n: n.split("__")[0])
    print(f"{title}\n\n{scores.assign(score=search.cv_results_['mean_test_score']).round(4)}\n")

    fits = {"Own trial": own.fit(**arguments), "Winner": search}
    table = compare(fits | {"Combined": MetaEstimator.from_fitted(fits)})
    print(table[["estimate", "stderr", "relative_stderr"]].round(4), end="\n\n")


def main() -> None:
    """Run the searches."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", metavar="PATH", nargs="?")
    path = parser.parse_args().path
    sklearn.set_config(enable_metadata_routing=True)
    data, controls = make_mrt(200, 200, random_state=0), "x1 + x2 + x3"
    search_and_combine(
        "Simulated; the truth is -2 and 5",
        WCLS("x1", controls=controls),
        DRWCLS("x1", "x1 + x2", controls=controls),
        **data.arguments | {"p_h": pd.Series(data.p_h).where(data.study == 1)},
    )
    if path is not None:
        df = load(path)
        search_and_combine(
            "HeartSteps, under 30, with a logistic tilt",
            WCLS(**OWN),
            DRWCLS(**SHARED),
            X=df,
            y=df["log_steps30"],
            A="send",
            study="age_group",
            groups=df["user"],
            p_h=df["age_group"].map({"under30": 0.6}),
            availability="available",
        )


if __name__ == "__main__":
    main()
