"""Measure estimators on simulated trials whose true effect is known."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from joblib import effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend
from sklearn import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from skmrt._frames import readable_in_r
from skmrt._messages import listing, logged_warnings, warn
from skmrt._typing import Array
from skmrt.estimators.base import EffectEstimator
from skmrt.exceptions import FailedFitWarning
from skmrt.inputs.options import check_alpha, check_count, check_jobs
from skmrt.inputs.user_data import UserData
from skmrt.results.reporting import final_estimator

__all__ = ["evaluate"]

_ARGUMENTS = ("X", "y", "A", "study", "groups", "p_h", "availability", "sample_weight")
_threadpools = cache(ThreadpoolController)


@dataclass(frozen=True, eq=False)
class _Fit:
    """One estimator on one trial."""

    terms: tuple[str, ...] = ()
    values: Array | None = None  # truth, estimate, lower and upper, as (4, terms)
    warned: bool = False
    error: str | None = None


def _draw(make_data: Callable[..., Any], seed: int) -> tuple[dict[str, Any], Any]:
    by_name = "random_state" in inspect.signature(make_data).parameters
    data = make_data(random_state=seed) if by_name else make_data(seed)
    if not isinstance(data, Mapping) or not {"X", "y", "A", "coef"} <= set(data):
        raise TypeError(
            "make_data must return a dict of fit's arguments (X, y, A, and any of study, groups, "
            "p_h, availability and sample_weight) with the true coefficients under 'coef', as "
            "make_mrt does."
        )
    return {name: data[name] for name in _ARGUMENTS if data.get(name) is not None}, data["coef"]


def _seed(value: Any, seed: int) -> None:
    """Give a seed to each learner and splitter within a value that has none."""
    if isinstance(value, FrozenEstimator | type):
        return
    if isinstance(value, Mapping | list | tuple):
        parts = value.values() if isinstance(value, Mapping) else value
    elif hasattr(value, "get_params"):
        parameters = value.get_params(deep=False)
        parts = parameters.values()
        if parameters.get("random_state", 0) is None:
            value.set_params(random_state=seed)
    else:
        is_random = hasattr(value, "get_n_splits") and getattr(value, "shuffle", True)
        if is_random and getattr(value, "random_state", 0) is None:
            value.random_state = seed
        return
    for part in parts:
        _seed(part, seed)


def _truth(coef: Any, terms: tuple[str, ...]) -> Array:
    if isinstance(coef, Mapping | pd.Series) and set(terms) <= set(coef.keys()):
        return np.array([coef[term] for term in terms], dtype=float)
    # A Series goes by position only where none of its labels says otherwise.
    labels = list(coef.index) if isinstance(coef, pd.Series) else []
    is_shuffled = any(label in terms and terms.index(label) != j for j, label in enumerate(labels))
    if isinstance(coef, Mapping) or is_shuffled or np.shape(coef) not in ((), (len(terms),)):
        raise ValueError(
            f"make_data gave coef={coef!r}, but the estimator's coefficients are {listing(terms)}. "
            "Give one true value for each, in that order or by name."
        )
    return np.broadcast_to(np.asarray(coef, dtype=float), len(terms))


def _replicate(
    estimators: list[Any], make_data: Callable[..., Any], seed: int, alpha: float
) -> list[_Fit]:
    # One thread, so that rounding does not depend on the number of workers.
    with _threadpools().limit(limits=1), parallel_config("sequential"), ExitStack() as stack:
        arguments, coef = _draw(make_data, seed)
        data = cache(lambda: stack.enter_context(UserData(**arguments)))
        fits = []
        for estimator in estimators:
            _seed(model := clone(estimator), seed)
            try:
                with logged_warnings(mute=True):
                    if isinstance(model, EffectEstimator):
                        model._fit_with_others(data())
                    else:
                        model.fit(**arguments)
            except Exception as error:  # a learner may raise anything; all are reported
                fits.append(_Fit(error=f"{type(error).__name__}: {error}"))
                continue
            model = final_estimator(model)
            inference = model._result.inference
            margin = inference.margin(alpha)
            limits = (inference.coef - margin, inference.coef + margin)
            values = np.array([_truth(coef, inference.names), inference.coef, *limits])
            fits.append(_Fit(inference.names, values, bool(model.warnings_)))
        return fits


def _mean(name: str, values: Array) -> dict[str, float]:
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return {name: values.mean(), f"{name}_mcse": error}


def _efficiency(first: Array, error: Array) -> dict[str, float]:
    """Return the ratio of standard deviations on the trials that both fitted."""
    both = ~np.isnan(first + error)
    ratio = mcse = np.nan
    if both.sum() > 1 and error[both].std() > 0 and first[both].std() > 0:
        top, bottom = ((e[both] - e[both].mean()) ** 2 for e in (first, error))
        ratio = np.sqrt(top.mean() / bottom.mean())
        mcse = ratio / 2 * _mean("log", top / top.mean() - bottom / bottom.mean())["log_mcse"]
    return {"relative_efficiency": ratio, "relative_efficiency_mcse": mcse}


def _of_term(fits: list[_Fit], term: str) -> Array:
    """Return (4, replications), with NaN where a fit failed or lacks the term."""
    values = np.full((4, len(fits)), np.nan)
    for r, fit in enumerate(fits):
        if fit.values is not None and term in fit.terms:
            values[:, r] = fit.values[:, fit.terms.index(term)]
    return values


def _figures(values: Array, baseline: Array) -> dict[str, float]:
    efficiency = _efficiency(baseline[1] - baseline[0], values[1] - values[0])
    truth, estimate, lower, upper = values[:, ~np.isnan(values[1])]
    squared = _mean("mse", (estimate - truth) ** 2)
    rmse = np.sqrt(squared["mse"])
    return {
        "truth": truth.mean(),
        "estimate": estimate.mean(),
        **_mean("bias", estimate - truth),
        "rmse": rmse,
        "rmse_mcse": squared["mse_mcse"] / (2 * rmse) if rmse else 0.0,
        **efficiency,
        **_mean("coverage", (lower <= truth) & (truth <= upper)),
        **_mean("width", upper - lower),
        **_mean("power", (lower > 0) | (upper < 0)),
        "n_fits": len(estimate),
    }


def _tabulate(by_method: Mapping[Any, list[_Fit]]) -> pd.DataFrame:
    first, rows, failures = next(iter(by_method.values())), [], {}
    for name, fits in by_method.items():
        errors = Counter(fit.error for fit in fits if fit.error)
        counts = {"n_failed": errors.total(), "n_warned": sum(fit.warned for fit in fits)}
        terms = dict.fromkeys(term for fit in fits for term in fit.terms)
        for term in terms:
            figures = _figures(_of_term(fits, term), _of_term(first, term))
            rows.append({"method": name, "term": term, **figures, **counts})
        if not terms:
            rows.append({"method": name, "term": "", "n_fits": 0, **counts})
        if errors:
            failures[name] = dict(errors)
            warn(
                f"{name!r} failed in {errors.total():,} of {len(fits):,} replications, which its "
                f"figures leave out. The commonest error was {errors.most_common(1)[0][0]}",
                FailedFitWarning,
            )
    columns = max((list(row) for row in rows), key=len)
    table = pd.DataFrame(rows, columns=columns).set_index(["method", "term"])
    table.attrs["failures"] = failures
    return table


@readable_in_r
def evaluate(
    estimators: Mapping[Any, Any],
    make_data: Callable[..., Any],
    n_replications: int,
    *,
    alpha: float = 0.05,
    random_state: int | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit estimators to many simulated trials, and measure how they do.

    Parameters
    ----------
    estimators : dict of name to estimator, or list of such pairs
        Each is cloned for every trial; a search or pipeline may wrap one. The first is the
        baseline of the relative efficiency. Learners and splitters with no seed are seeded.
    make_data : callable
        Called with an integer seed, as `random_state` if it has such a parameter. It returns a
        dict of `fit`'s arguments by name, with the true coefficients under "coef": one number, one
        per coefficient, or a mapping by name. The functions of `skmrt.datasets` do so.
    n_replications : int
        The number of trials.
    alpha : float, default=0.05
        Coverage, width and power are those of ``1 - alpha`` intervals.
    random_state : int, optional
        With a seed, the result is the same whatever the workers, and more replications extend
        the same series of trials.
    n_jobs : int, optional
        The number of joblib workers. The backend can be set with ``joblib.parallel_config``.
    progress : bool, default=True
        Whether to show a progress bar on a terminal, or in a notebook with widgets.

    Returns
    -------
    pandas.DataFrame
        By method and term: truth; the mean estimate; bias, rmse, relative_efficiency (the first
        method's standard deviation over this one's), coverage, width and power (the share of
        intervals that exclude 0), each with its Monte Carlo standard error under ``*_mcse``; and
        n_fits, n_failed and n_warned. ``attrs["failures"]`` counts each method's error messages.

    Examples
    --------
    >>> from functools import partial
    >>> from skmrt import PWCLS, WCLS
    >>> from skmrt.datasets import make_mrt
    >>> models = {"own": WCLS("x1"), "borrowed": PWCLS("x1", "x1 + x2")}
    >>> table = evaluate(models, partial(make_mrt, 25, 100), 20, random_state=0, progress=False)
    >>> table["n_fits"].tolist()
    [20, 20, 20, 20]
    """
    n_replications = check_count("n_replications", n_replications)
    alpha, n_jobs = check_alpha(alpha), check_jobs(n_jobs)
    models = _named(estimators)
    if not callable(make_data):
        raise TypeError(
            "make_data is not callable. Pass a function, such as partial(make_mrt, 25)."
        )
    entropy = None if random_state is None else check_count("random_state", random_state, 0)
    seeds = np.random.SeedSequence(entropy).generate_state(n_replications).tolist()
    streams = get_active_backend()[0].supports_return_generator or effective_n_jobs(n_jobs) == 1
    size = len(seeds) if streams else 8 * effective_n_jobs(n_jobs)
    replications: list[list[_Fit]] = []
    with (
        Parallel(n_jobs, return_as="generator" if streams else "list") as parallel,
        # With disable=None, tqdm draws only on a terminal or in a notebook.
        tqdm(total=len(seeds), disable=None if progress else True, unit="trial") as bar,
    ):
        for start in range(0, len(seeds), size):
            tasks = (
                delayed(_replicate)(list(models.values()), make_data, seed, alpha)
                for seed in seeds[start : start + size]
            )
            for fits in parallel(tasks):
                replications.append(fits)
                bar.update()
    return _tabulate({name: [fits[j] for fits in replications] for j, name in enumerate(models)})


def _named(estimators: Any) -> dict[Any, Any]:
    try:
        models = dict(estimators)
    except (TypeError, ValueError):
        models = {}
    if not models or len(models) != len(estimators):
        raise ValueError(
            "estimators must give each estimator a name of its own, as in {'own': WCLS()}."
        )
    return models
