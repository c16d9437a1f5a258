"""Simulated trials whose true effect is known."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils import Bunch

from skmrt._typing import Array
from skmrt.inputs.options import (
    as_whole,
    check_choice,
    check_count,
    check_number,
    check_simulated_size,
)
from skmrt.inputs.treatment import MOST_ARMS

__all__ = ["make_binary_mrt", "make_distal_mrt", "make_mrt"]


def _treated_arms(n_arms: int) -> Array:
    if check_count("n_arms", n_arms, 2) > MOST_ARMS:
        raise ValueError(f"n_arms={n_arms!r} is too many for a trial. Use at most {MOST_ARMS}.")
    return np.arange(1, int(n_arms))


def _layout(
    n_internal: int, n_external: int | Sequence[int], n_times: int
) -> tuple[Array, Array, tuple[int, int]]:
    """Return each participant's study, 0 being internal; their labels; and the rows' shape."""
    several = np.ndim(n_external) > 0
    sizes = [check_count("n_external", n, 0) for n in np.atleast_1d(np.asarray(n_external, object))]
    sizes = [check_count("n_internal", n_internal), *sizes]
    shape = sum(sizes), check_count("n_times", n_times)
    check_simulated_size("n_internal, n_external and n_times", shape[0] * shape[1])
    labels = ["internal", *(f"external{j}" for j in range(1, len(sizes)))] if several else [1, 0]
    return np.repeat(np.arange(len(sizes)), sizes)[:, None], np.array(labels), shape


def _autoregressive(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Draw stationary AR(1) series with coefficient 0.5 and unit innovations."""
    series = rng.standard_normal(shape)
    series[:, 0] *= np.sqrt(4 / 3)
    for t in range(1, shape[1]):
        series[:, t] += 0.5 * series[:, t - 1]
    return series


def _bunch(study: Array, labels: Array, columns: dict[str, Array], coef: Any) -> Bunch:
    shape = columns["y"].shape
    ids = {"user_id": np.arange(1, shape[0] + 1)[:, None], "study": labels[study]}
    frame = pd.DataFrame(
        {n: np.broadcast_to(v, shape).flatten() for n, v in (ids | columns).items()}
    )
    by_arm = frame.filter(like="p_h_")
    arguments = {
        "X": frame[["x1", "x2", "x3"]],
        "y": frame["y"],
        "A": frame["a"],
        "study": frame["study"],
        "groups": frame["user_id"],
        "p_h": frame["p_h"] if "p_h" in frame else by_arm.set_axis(range(by_arm.shape[1]), axis=1),
    }
    coef, internal = np.array(coef, dtype=float), labels[0].item()
    return Bunch(**arguments, frame=frame, arguments=arguments, coef=coef, internal=internal)


def make_mrt(
    n_internal: int = 400,
    n_external: int | Sequence[int] = 400,
    *,
    n_times: int = 20,
    b: float = -3.0,
    c: float = 0.0,
    n_arms: int = 2,
    shift: float = 0.0,
    random_state: Any = None,
) -> Bunch:
    """Simulate the trials of Huch et al.

    The effect varies with x1 and x2 in the same way in every study, but x2 is distributed
    differently in each. So x1 is the moderator, x1 and x2 are shared, and x3 is a control.

    Below, I marks the internal study. x1 and ε are stationary AR(1) series with coefficient 0.5 and
    unit normal innovations, and each t is a fresh Student's t on 10 degrees of freedom::

        x2  = 1 − x1 + c·x1² + 3t inside,   2.7t outside
        x3  = −1 + 0.5 x1 − 0.8 x2 + t
        p_h = 1 / (1 + exp(0.2 + 0.3 I + 0.05 x1 − 0.03 x2 + 0.06 x3))
        Y   = 4 + 2 x1 − 1.5 x1 x2 + 0.4 x3³ + A (1 + 2 x1 + b·x2) + ε

    With b = −3 and c = 0, the internal effect is −2 + 5 x1. The paper's tilt is
    ``bs(x1, df=3, degree=2) * bs(x2, df=3, degree=2)``.

    Parameters
    ----------
    n_internal : int, default=400
        Participants in the internal study.
    n_external : int or list of int, default=400
        Participants in the external study, or in each of several. The j-th after the first has
        ``j (1 + x1) / 2`` added to x2.
    n_times : int, default=20
        Decision points per participant.
    b : float, default=-3
        The coefficient of x2 in the effect. With 0, naive pooling is unbiased.
    c : float, default=0
        The coefficient of x1² in the internal study's x2. Unless it is 0, the effect given x1 is
        not linear, and `coef` is its projection.
    n_arms : int, default=2
        Arms, the reference included. Arm k has ``-(-1)**k / k`` times the effect.
    shift : float, default=0
        Added to the effect in the external studies, which breaks the assumption of shared effects.
    random_state : int, numpy Generator or None, default=None
        Passed to ``numpy.random.default_rng``.

    Returns
    -------
    sklearn.utils.Bunch
        ``X, y, A, study, groups, p_h``
            The arguments of `fit`; `arguments` holds the same as a dict.
        ``frame``
            All of them as the columns user_id, study, x1, x2, x3, p_h, a and y. With more arms,
            p_h is p_h_0, p_h_1, and so on.
        ``coef``
            The true β_r for ``moderators="x1"``.
        ``internal``
            The internal study's label: 1, or "internal" if `n_external` is a list.

    Examples
    --------
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(25, 100, random_state=0)
    >>> data.frame.shape, data.coef
    ((2500, 8), array([-2.,  5.]))
    """
    b, c, shift = check_number("b", b), check_number("c", c), check_number("shift", shift)
    arms = _treated_arms(n_arms)
    study, labels, shape = _layout(n_internal, n_external, n_times)
    inside = study == 0
    rng = np.random.default_rng(as_whole(random_state))
    x1, t = _autoregressive(rng, shape), rng.standard_t(10, shape)
    x2 = np.where(inside, 1 - x1 + c * x1**2 + 3 * t, 2.7 * t + (study - 1) * (1 + x1) / 2)
    x3 = -1 + 0.5 * x1 - 0.8 * x2 + rng.standard_t(10, shape)
    logit = -(0.2 + 0.3 * inside + 0.05 * x1 - 0.03 * x2 + 0.06 * x3)
    p = special.softmax([np.zeros(shape), *(logit / k for k in arms)], axis=0)
    a = (rng.random(shape) > np.cumsum(p, axis=0)[:-1]).sum(axis=0)
    size = np.concatenate([[0], -((-1.0) ** arms) / arms])
    effect = size[a] * (1 + 2 * x1 + b * x2) + shift * (a > 0) * ~inside
    y = 4 + 2 * x1 - 1.5 * x1 * x2 + 0.4 * x3**3 + effect + _autoregressive(rng, shape)
    p_h = {"p_h": p[1]} if n_arms == 2 else {f"p_h_{k}": p_k for k, p_k in enumerate(p)}
    coef = np.kron(size[1:], [1 + b + b * c * 4 / 3, 2 - b])  # x1 has variance 4/3
    return _bunch(study, labels, {"x1": x1, "x2": x2, "x3": x3, **p_h, "a": a, "y": y}, coef)


def make_binary_mrt(
    n_internal: int = 40,
    n_external: int | Sequence[int] = 80,
    *,
    n_times: int = 30,
    outcome: str = "binary",
    n_arms: int = 2,
    shift: float = 0.0,
    random_state: Any = None,
) -> Bunch:
    """Simulate trials with a binary or count outcome.

    The log relative risk is ``-0.1 + 0.2 x1 + 0.5 x2`` in every study, for binary x1 and x2. The
    untreated risk depends on x2, which is common in the internal study and rare outside it, and
    the studies randomize with different probabilities. So x1 is the moderator, x1 and x2 are
    shared, and x3 is a control.

    x1 is a fair coin, x3 is uniform on (−1, 1), and each participant's frailty u is uniform on
    (0.8, 1.2). A count outcome is Poisson, with five times this mean::

        P(x2 = 1) = 0.15 x1 + 0.6 inside, or + 0.2/j in the j-th external study
        p_h       = 0.1 x2 + 0.5 inside, or + 0.3 outside
        E[Y]      = u exp(−1.5 + 0.4 x2 + 0.2 x3 + A (−0.1 + 0.2 x1 + 0.5 x2))

    Parameters
    ----------
    n_internal : int, default=40
        Participants in the internal study.
    n_external : int or list of int, default=80
        Participants in the external study, or in each of several.
    n_times : int, default=30
        Decision points per participant.
    outcome : {"binary", "count"}, default="binary"
        A count is Poisson, with five times the mean.
    n_arms : int, default=2
        Arms, the reference included. The treated arms are equally likely, and arm k has 1/k of
        the log relative risk.
    shift : float, default=0
        Added to the log relative risk in the external studies. For a binary outcome it can be at
        most 0.1, so that every risk stays below 1.
    random_state : int, numpy Generator or None, default=None
        Passed to ``numpy.random.default_rng``.

    Returns
    -------
    sklearn.utils.Bunch
        As from `make_mrt`; `coef` is the true log relative risk for ``moderators="x1"``.

    Examples
    --------
    >>> from skmrt.datasets import make_binary_mrt
    >>> make_binary_mrt(random_state=0).coef.round(3)
    array([0.27 , 0.255])
    """
    shift, arms = check_number("shift", shift), _treated_arms(n_arms)
    if check_choice("outcome", outcome, ("binary", "count")) == "binary" and shift > 0.1:
        raise ValueError(f"shift={shift!r} would take some risks above 1. Use at most 0.1.")
    study, labels, shape = _layout(n_internal, n_external, n_times)
    inside = study == 0
    rng = np.random.default_rng(as_whole(random_state))

    def share_of_x2(x1: Any, study: Any) -> Any:
        return np.where(study == 0, 0.6, 0.2 / np.maximum(study, 1)) + 0.15 * x1

    def risk(x1: Any, x2: Any, a: Any) -> Any:
        return np.exp(-1.5 + 0.4 * x2 + (a > 0) / np.maximum(a, 1) * (-0.1 + 0.2 * x1 + 0.5 * x2))

    x1 = rng.binomial(1, 0.5, shape)
    x2, x3 = rng.binomial(1, share_of_x2(x1, study)), rng.uniform(-1, 1, shape)
    p_h = np.where(inside, 0.5, 0.3) + 0.1 * x2
    a = rng.binomial(1, p_h)
    probabilities = {"p_h": p_h}
    if n_arms > 2:
        a *= rng.choice(arms, shape)
        probabilities = {"p_h_0": 1 - p_h, **{f"p_h_{k}": p_h / len(arms) for k in arms}}
    frailty = rng.uniform(0.8, 1.2, (len(study), 1))
    mean = frailty * risk(x1, x2, a) * np.exp(0.2 * x3 + shift * (a > 0) * ~inside)
    y = rng.binomial(1, mean) if outcome == "binary" else rng.poisson(5 * mean)

    both = np.array([0, 1])
    share = share_of_x2(both, 0)
    untreated, *treated = (
        (1 - share) * risk(both, 0, k) + share * risk(both, 1, k) for k in range(n_arms)
    )
    coef = np.diff(np.log(np.array(treated) / untreated), prepend=0).ravel()
    return _bunch(
        study, labels, {"x1": x1, "x2": x2, "x3": x3, **probabilities, "a": a, "y": y}, coef
    )


def make_distal_mrt(
    n_participants: int = 30, *, n_times: int = 20, random_state: Any = None
) -> Bunch:
    """Simulate one trial with a mediator, and an outcome at its end.

    Each treatment adds about 0.3 to the outcome, and 0.6 to the mediator m, which adds 0.4 times
    itself. It also raises the next x, which affects both. The probability of treatment follows z.
    Of the baseline columns b0 to b4, the first alone matters.

    Parameters
    ----------
    n_participants : int, default=30
        The size of the trial.
    n_times : int, default=20
        Decision points per participant, of which 80% are available.
    random_state : int, numpy Generator or None, default=None
        Passed to ``numpy.random.default_rng``.

    Returns
    -------
    sklearn.utils.Bunch
        `fit`'s arguments, singly and as `arguments`: X is the whole frame, and the others name its
        columns. `coef` is the true mean distal effect, and `parts` its direct and indirect parts.

    Examples
    --------
    >>> from skmrt.datasets import make_distal_mrt
    >>> make_distal_mrt(random_state=0).parts.round(4)
    array([0.4128, 0.192 ])
    """
    n, n_times = check_count("n_participants", n_participants), check_count("n_times", n_times)
    check_simulated_size("n_participants and n_times", n * n_times)
    rng = np.random.default_rng(as_whole(random_state))
    base, own, x = rng.normal(size=(n, 5)), rng.normal(0, 0.2, n), rng.normal(size=n)
    y, steps = 2 * base[:, 0] + rng.normal(size=n), []
    for day in range(n_times):
        z, free = 1.0 * (rng.random(n) < 0.5), 1 * (rng.random(n) < 0.8)
        p = 0.4 + 0.3 * z
        a = free * (rng.random(n) < p)
        m = 0.5 * x + 0.3 * base[:, 0] + 0.6 * a + rng.normal(size=n)
        y = y + (0.3 + own) * a + 0.4 * m + 0.2 * x
        steps.append([np.arange(n), np.full(n, day), z, free, p, a, x, m, *base.T])
        x = 0.5 * x + 0.3 * a + rng.normal(size=n)
    names = ["id", "day", "z", "free", "p", "a", "x", "m", "b0", "b1", "b2", "b3", "b4"]
    columns = map(np.concatenate, zip(*steps, strict=True))
    X = pd.DataFrame(dict(zip(names, columns, strict=True))).assign(y=np.tile(y, n_times))
    arguments = {"X": X, "y": "y", "A": "a", "groups": "id", "p_h": "p", "availability": "free"}
    # A unit of x adds 0.4 to the outcome, and half of it carries over to each later time.
    through_x = 0.3 * 0.4 * np.mean(2 * (1 - 0.5 ** np.arange(n_times)))
    parts = 0.8 * np.array([0.3 + through_x, 0.6 * 0.4])
    return Bunch(**arguments, arguments=arguments, coef=parts.sum(keepdims=True), parts=parts)
