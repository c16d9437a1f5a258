"""Choose an outcome model by grid search, on simulated data and optionally on HeartSteps.

    python examples/grid_search.py [PATH]

PATH is as for heartsteps.py. The simulated outcome is exactly cubic, so its gain is a best case.
"""

import argparse
from typing import Any

import pandas as pd
import sklearn
from _heartsteps_data import DESIGN, SHARED, load
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from skmrt import PWCLS, compare
from skmrt.datasets import make_mrt

CANDIDATES = {
    f"degree {degree}": make_pipeline(
        StandardScaler(), PolynomialFeatures(degree), LinearRegression()
    )
    for degree in (1, 2, 3)
} | {"boosting": HistGradientBoostingRegressor(max_iter=50, max_depth=3, random_state=0)}


def search(title: str, model: PWCLS, **arguments: Any) -> None:
    """Print each candidate's held-out score, and the winner beside the linear default."""
    grid = {"outcome_model": list(CANDIDATES.values())}
    found = GridSearchCV(model, grid, cv=GroupKFold(5), error_score="raise").fit(**arguments)
    scores = pd.Series(found.cv_results_["mean_test_score"], list(CANDIDATES))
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
    search("Simulated; the truth is -2 and 5", model, **make_mrt(random_state=0).arguments)
    if path is not None:
        df = load(path)
        arguments = DESIGN | {"y": df["log_steps30"], "groups": df["user"], "study": "age_group"}
        search("HeartSteps, under 30", PWCLS(**SHARED), X=df, **arguments)


if __name__ == "__main__":
    main()
