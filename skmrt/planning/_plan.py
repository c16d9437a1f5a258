"""The design of a trial, and the participants that it needs."""

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils import Bunch

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.external.effect import ExternalEffect
from skmrt.inference.intervals import DIFFERENCE, LOG_RELATIVE_RISK, t_quantile
from skmrt.inference.testing import noncentral_f_tail
from skmrt.inputs.options import check_alpha, check_count, check_number, read_bound
from skmrt.planning._trends import Trend, in_words, over_time, refuse_where
from skmrt.planning._width import Borrowed

_MOST_PARTICIPANTS = 1_000_000
_MOST_POINTS = 10_000_000


def _least(suffices: Callable[[int], bool], low: int, goal: str, fix: str) -> int:
    """Bisect for the smallest size that suffices."""
    if not suffices(high := _MOST_PARTICIPANTS):
        raise ValueError(f"No trial of up to a million participants reaches {goal}. {fix}")
    while low < high:
        middle = int(np.sqrt(low * high))
        low, high = (low, middle) if suffices(middle) else (middle + 1, high)
    return high


@stored("Plan")
@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A two-arm trial that has yet to be run. It prints as a paragraph for a protocol.

    The formulas are those of Liao et al. (2016) for a difference, and of Cohn, Qian and Murphy
    (2023) for a relative risk. `p`, `availability` and `risk` each take a number, `linear`,
    `quadratic`, or one value per day or per decision point.

    Parameters
    ----------
    days : int
        The length of the trial.
    per_day : int, default=1
        Decision points each day.
    effect : float, linear or quadratic
        The effect to detect, in standard deviations of the outcome given the controls; with
        `risk`, the log relative risk. Its shape sets the 1, 2 or 3 coefficients that are tested.
    p : float, trend or array-like, default=0.5
        The probability of treatment.
    availability : float, trend or array-like, default=1
        The probability of being available.
    n_controls : int, optional
        Control coefficients, the intercept included. The default is as many as the effect has.
    risk : float, trend or array-like, optional
        For a yes/no outcome, its probability without treatment.

    Examples
    --------
    >>> from skmrt.planning import Plan, quadratic
    >>> plan = Plan(days=42, per_day=5, p=0.4, availability=0.7, n_controls=3,
    ...             effect=quadratic(mean=0.1, initial=0, turning_day=29))
    >>> plan.sample_size(power=0.8), round(plan.power(32), 4)
    (32, 0.8098)
    """

    days: int
    per_day: int = 1
    _: KW_ONLY
    effect: float | Trend
    p: Any = 0.5
    availability: Any = 1.0
    n_controls: int | None = None
    risk: Any = None

    def __post_init__(self) -> None:
        if check_count("days", self.days) * check_count("per_day", self.per_day) > _MOST_POINTS:
            raise ValueError(
                f"days × per_day is above {_MOST_POINTS:,} decision points. Check both."
            )
        if self.n_controls is not None:
            check_count("n_controls", self.n_controls)
        if not isinstance(self.effect, Trend) and np.ndim(self.effect):
            raise ValueError(
                "effect is a list, which gives no model to test. Use a number, linear or quadratic."
            )
        names = ["effect", "p", "availability"] + ["risk"] * (self.risk is not None)
        vars(self)["_values"] = {
            n: over_time(n, getattr(self, n), self.days, self.per_day) for n in names
        }
        e, p, a = map(self._at, names[:3])
        fix = "but must be strictly between 0 and 1. Write 60% as 0.6, and check any trend."
        refuse_where((p <= 0) | (p >= 1), p, "p", fix)
        refuse_where((a < 0) | (a > 1), a, "availability", fix.replace("strictly ", ""))
        if np.count_nonzero(a.any(axis=1)) < len(self._coef):
            raise ValueError(
                "availability is above 0 on too few days to estimate the effect. Raise it."
            )
        if not (e * a).any():
            raise ValueError(
                "effect is zero throughout, so no trial can detect it. State the effect to detect."
            )
        if isinstance(self.effect, Trend) and (turn := self.effect.turning_day) is not None:
            late = np.arange(1, self.days + 1)[:, None] > turn
            refuse_where(
                late & (e * e[min(int(turn), self.days) - 1] < 0), e, "effect",
                "so it changes sign: the quadratic turns too early. Use a later turning_day.",
            )  # fmt: skip
        if self.risk is not None:
            risk = self._at("risk")
            refuse_where((risk <= 0) | (risk >= 1), risk, "risk", fix)
            treated = risk * np.exp(np.minimum(e, 100))
            refuse_where(
                treated > 1,
                treated,
                "The treated risk, risk × exp(effect),",
                "above 1. Lower risk or effect, which is a log.",
            )

    def _at(self, name: str) -> Array:
        return vars(self)["_values"][name]

    @property
    def _coef(self) -> Array:
        effect = self.effect
        return effect.coef("effect", self.days) if isinstance(effect, Trend) else np.array([effect])

    @property
    def _n_coefficients(self) -> int:
        return len(self._coef) + (self.n_controls or len(self._coef))

    def _weights(self) -> tuple[Array, Array]:
        """Return each decision point's terms of M and S, the bread and the meat."""
        e, p = self._at("effect"), self._at("p")
        u = self._at("availability") * p * (1 - p)
        if self.risk is None:
            return u, u
        risk = self._at("risk")
        return u * risk * np.exp(p * e), u * risk * np.exp(2 * p * e) * (
            (1 - p) * np.exp(-e) + p - risk
        )

    def _noncentrality(self) -> float:
        """Return L = β'M S⁻¹ Mβ."""
        bread, meat = (weights.sum(axis=1) for weights in self._weights())
        f = np.vander(np.linspace(-1, 1, self.days), len(self._coef))
        moved = (bread * self._at("effect")[:, 0]) @ f
        return float(moved @ np.linalg.solve(f.T * meat @ f, moved))

    def _sizes(self, n: Any, least: int) -> Array:
        sizes = np.array(n, dtype=object)
        for size in sizes.flat:
            check_count("n", size, least)
        return sizes.astype(int)

    def power(self, n: Any, alpha: float = 0.05) -> Any:
        """Return the power of the F test that the effect is zero throughout.

        Parameters
        ----------
        n : int or array-like of int
            Numbers of participants, each above that of the effect and control coefficients.
        alpha : float, default=0.05
            The level of the test.

        Returns
        -------
        float or ndarray
            The power at each size.
        """
        sizes, k = self._sizes(n, self._n_coefficients + 1), len(self._coef)
        df = sizes - self._n_coefficients
        critical = special.fdtri(k, df, 1 - check_alpha(alpha))
        power = noncentral_f_tail(critical, k, df, sizes * self._noncentrality())
        return power if sizes.ndim else float(power)

    def sample_size(self, power: float = 0.8, alpha: float = 0.05) -> int:
        """Return the fewest participants that reach a power.

        Parameters
        ----------
        power : float, default=0.8
            The power wanted.
        alpha : float, default=0.05
            The level of the test.

        Returns
        -------
        int
            The number of participants.
        """
        if not 0 < check_number("power", power) < 1:
            raise ValueError(f"power={power!r} is not strictly between 0 and 1. Write 80% as 0.8.")
        return _least(
            lambda n: self.power(n, alpha) >= power, self._n_coefficients + 1, f"power={power:g}",
            "Check the effect and its units, or add decision points.",
        )  # fmt: skip

    def _width_by_size(
        self, external: Any, max_discrepancy: Any, outcome_sd: Any, means: Any, alpha: float
    ) -> Callable[[int], float]:
        alpha, (bread, meat) = check_alpha(alpha), self._weights()
        p, a = self._at("p"), self._at("availability")
        information = np.sum(a * p * (1 - p) * (1 if self.risk is None else self._at("risk")))
        dispersion = information * meat.sum() / bread.sum() ** 2
        if outcome_sd is not None:
            if self.risk is not None:
                raise ValueError(
                    "outcome_sd is set, but `risk` already gives the outcome's variance. Leave "
                    "it out."
                )
            if check_number("outcome_sd", outcome_sd) <= 0:
                raise ValueError(f"outcome_sd={outcome_sd!r} is not valid. Use a number above 0.")
            dispersion = outcome_sd**2
        if external is None:
            if max_discrepancy is not None or means is not None:
                raise ValueError(
                    "max_discrepancy and means are about `external`, which is not given. Pass it."
                )
            used = self._n_coefficients - len(self._coef) + 1
            return lambda n: (
                2 * t_quantile(n - used, alpha) * float(np.sqrt(dispersion / (n * information)))
            )
        if not isinstance(external, ExternalEffect):
            raise TypeError(f"external is a {type(external).__name__}. Pass one ExternalEffect.")
        if external.scale != (DIFFERENCE if self.risk is None else LOG_RELATIVE_RISK):
            raise ValueError(
                f"external is on the scale {external.scale!r}, and the plan is not. A plan is for "
                "a log relative risk where it has `risk`, and otherwise for a difference."
            )
        borrowed = Borrowed.of(external, means, information / a.sum())
        if outcome_sd is None and self.risk is None:
            dispersion = borrowed.dispersion
        bound = 0.0 if max_discrepancy is None else read_bound("max_discrepancy", max_discrepancy)
        return lambda n: borrowed.width(n, information, dispersion, bound, alpha)

    def width(
        self,
        n: Any,
        *,
        external: ExternalEffect | None = None,
        max_discrepancy: float | None = None,
        outcome_sd: float | None = None,
        means: Mapping[str, float] | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Return the expected length of the interval for the mean effect.

        Parameters
        ----------
        n : int or array-like of int
            Numbers of participants.
        external : ExternalEffect, optional
            An earlier trial to borrow from.
        max_discrepancy : float, optional
            The bound, in the outcome's units. None takes the effect to be shared exactly.
        outcome_sd : float, optional
            The outcome's standard deviation given the controls. The default is the one that
            `external` implies, or else 1.
        means : mapping of str to float, optional
            The expected mean, in the new trial, of each moderator column of `external`.
        alpha : float, default=0.05
            The interval has level ``1 - alpha``.

        Returns
        -------
        float or ndarray
            The upper limit minus the lower one, at each size.
        """
        by_size = self._width_by_size(external, max_discrepancy, outcome_sd, means, alpha)
        sizes = self._sizes(n, self._n_coefficients - len(self._coef) + 2)
        return np.vectorize(by_size, [float])(sizes) if sizes.ndim else by_size(int(sizes))

    def sample_size_for_width(
        self,
        width: float,
        *,
        external: ExternalEffect | None = None,
        max_discrepancy: float | None = None,
        outcome_sd: float | None = None,
        means: Mapping[str, float] | None = None,
        alpha: float = 0.05,
    ) -> int:
        """Return the fewest participants whose interval is expected to be this short.

        Parameters
        ----------
        width : float
            The length wanted.
        external, max_discrepancy, outcome_sd, means, alpha
            As in `width`.

        Returns
        -------
        int
            The number of participants.
        """
        if check_number("width", width) <= 0:
            raise ValueError(f"width={width!r} is not valid. Use a length above 0.")
        by_size = self._width_by_size(external, max_discrepancy, outcome_sd, means, alpha)
        return _least(
            lambda n: by_size(n) <= width, self._n_coefficients - len(self._coef) + 2,
            f"width={width:g}", "Check its units, or add decision points.",
        )  # fmt: skip

    def make_data(self, n: int) -> Callable[..., Bunch]:
        """Return a function that simulates the trial, for `skmrt.simulation.evaluate`.

        Parameters
        ----------
        n : int
            The number of participants.

        Returns
        -------
        callable
            Given `random_state`, it returns `fit`'s arguments, singly and as `arguments`; the
            formulas `moderators` and `controls`; and the true `coef`. X has the column day, counted
            from 0, and noise columns z1, z2, ... that make up `n_controls`.
        """
        return partial(self._simulate, check_count("n", n, 2))

    def _simulate(self, n: int, random_state: Any = None) -> Bunch:
        rng = np.random.default_rng(random_state)
        n_points = self.days * self.per_day
        k = len(self._coef)
        at = {name: np.tile(values.ravel(), n) for name, values in vars(self)["_values"].items()}
        available = rng.random(n * n_points) < at["availability"]
        A = 1 * (available & (rng.random(n * n_points) < at["p"]))
        if self.risk is None:
            y = A * at["effect"] + rng.standard_normal(len(A))
        else:
            y = rng.binomial(1, at["risk"] * np.exp(A * at["effect"]))
        noise = {
            f"z{j + 1}": rng.standard_normal(len(A)) for j in range(self._n_coefficients - 2 * k)
        }
        X = pd.DataFrame({"day": np.tile(np.arange(n_points) // self.per_day, n), **noise})
        groups = np.repeat(np.arange(1, n + 1), n_points)
        arguments = {
            "X": X,
            "y": y,
            "A": A,
            "groups": groups,
            "p_h": at["p"],
            "availability": available,
        }
        terms = ["1", "day", "I(day**2)"][:k]
        formulas = {"moderators": " + ".join(terms), "controls": " + ".join([*terms, *noise])}
        return Bunch(**arguments, **formulas, arguments=arguments, coef=self._coef)

    def __repr__(self) -> str:
        def words(name: str) -> str:
            return in_words(getattr(self, name), self._at(name))

        k = len(self._coef)
        if self.risk is None:
            outcome = "The effect on the proximal outcome, in its standard deviations, is"
            method = "weighted and centred least squares (Liao et al. 2016)"
        else:
            outcome = (
                f"Without treatment, the outcome's probability is {words('risk')}. The log "
                "relative risk is"
            )
            method = "the estimator of the marginal excursion effect (Cohn, Qian and Murphy 2023)"
        return textwrap.fill(
            f"The trial runs for {_count(self.days, 'day')}, with "
            f"{_count(self.per_day, 'decision point')} a day. The probability of being available "
            f"is {words('availability')}. For an available participant, the probability of "
            f"treatment is {words('p')}. {outcome} {words('effect')}. It is tested by an F test "
            f"of {_count(k, 'effect coefficient')}, beside "
            f"{_count(self._n_coefficients - k, 'control coefficient')}, using {method}. The "
            "calculation assumes that the effect does not vary between participants.",
            96,
        )


def _count(n: int, noun: str) -> str:
    return f"{n} {noun}{'s' * (n != 1)}"
