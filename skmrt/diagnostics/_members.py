"""Find the methods within the estimator that a diagnostic is given."""

from typing import Any

from sklearn.frozen import FrozenEstimator

from skmrt.estimators.distal import Distal
from skmrt.estimators.meta import MetaEstimator
from skmrt.estimators.method import Borrowing, Method, Tilting


def methods_of(estimator: Any) -> list[Method]:
    """List the single methods, those that model most of the pooling first."""
    if isinstance(estimator, FrozenEstimator):
        return methods_of(estimator.estimator)
    if isinstance(estimator, MetaEstimator):
        found = [
            method for member in estimator._members().values() for method in methods_of(member)
        ]
        return sorted(
            found, key=lambda m: (not isinstance(m, Tilting), not isinstance(m, Borrowing))
        )
    if isinstance(estimator, Distal):
        raise TypeError(
            f"estimator is a {type(estimator).__name__}, and this diagnostic is about an effect on "
            "a proximal outcome. A distal effect is estimated in one study, and borrows nothing."
        )
    if not isinstance(estimator, Method):
        raise TypeError(
            f"estimator={estimator!r} is not an instance of a skmrt estimator. From a search, take "
            "best_estimator_; from a pipeline, its last step, with X transformed."
        )
    return [estimator]
