"""Choose nuisance models by grid search, on simulated data and optionally on HeartSteps.

    python examples/grid_search.py [PATH]

PATH is as for heartsteps.py. The simulated outcome is exactly cubic, so its gain is a best case.
"""

import argparse
from typing import Any

import pandas as pd
import sklearn
from _heartsteps_data import DESIGN, SHARED, load
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from skmrt import DRWCLS, PWCLS, compare
from skmrt.datasets import make_mrt


def polynomials(last: Any, degrees: range) -> dict[str, Any]:
    """Return pipelines that end in this learner, by their degree."""
    return {
        f"degree {degree}": make_pipeline(StandardScaler(), PolynomialFeatures(degree), last)
        for degree in degrees
    }


CANDIDATES = {
    "outcome_model": polynomials(LinearRegression(), range(1, 4))
    | {"boosting": HistGradientBoostingRegressor(max_iter=50, max_depth=3, random_state=0)},
    "density_ratio_model": polynomials(LogisticRegression(), range(1, 3)),
}


def search(title: str, model: Any, nuisance: str, **arguments: Any) -> None:
    """Print each candidate's held-out score, and the winner beside the linear default."""
    grid = {nuisance: list(CANDIDATES[nuisance].values())}
    found = GridSearchCV(model, grid, cv=GroupKFold(5), error_score="raise").fit(**arguments)
    scores = pd.Series(found.cv_results_["mean_test_score"], list(CANDIDATES[nuisance]))
    table = compare({"linear": model.fit(**arguments), scores.idxmax(): found})
    print(f"{title}\n\n{scores.round(4).to_string()}\n")
    print(table[["estimate", "stderr", "relative_stderr"]].round(4), end="\n\n")


def main() -> None:
    """Run the searches."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", metavar="PATH", nargs="?")
    path = parser.parse_args().path
    sklearn.set_config(enable_metadata_routing=True)
    model = PWCLS("x1", "x1 + x2", controls="x1 + x2 + x3")
    data = make_mrt(random_state=0)
    search("Simulated; the truth is -2 and 5", model, "outcome_model", **data.arguments)
    if path is not None:
        df = load(path)
        arguments = DESIGN | {"y": df["log_steps30"], "groups": df["user"], "study": "age_group"}
        search("HeartSteps, under 30", PWCLS(**SHARED), "outcome_model", X=df, **arguments)
        search(
            "The same, with a logistic tilt",
            DRWCLS(**SHARED),
            "density_ratio_model",
            X=df,
            **arguments,
        )


if __name__ == "__main__":
    main()
