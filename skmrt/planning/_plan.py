"""The design of a trial, and the participants that it needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import partial
from typing import Any

from sklearn.utils import Bunch

from skmrt._messages import silenced, warn
from skmrt._storage import stored
from skmrt.exceptions import PlanWarning
from skmrt.external.effect import ExternalEffect
from skmrt.inputs.options import check_count, check_number
from skmrt.planning._rates import at_sizes, one_by_one, read_rates
from skmrt.planning._schedule import Schedule, read_schedule
from skmrt.planning._simulate import simulate
from skmrt.planning._sizes import least
from skmrt.planning._trends import Trend
from skmrt.planning._width import Earlier, fewest_for_width, width_by_size
from skmrt.planning._words import paragraph, percent, protocol

_MOST_VALUES = 1_000_000_000  # in a simulated trial


@stored("Plan")
@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Describe a future trial to find its power and size. It prints as a protocol's paragraph.

    The formulas are those of Liao et al. (2016) for a difference, and of Cohn, Qian and Murphy
    (2023) for a relative risk. `p`, `availability` and `risk` each take a number, `linear`,
    `quadratic`, or one value per day or per decision point. Those formulas centre the treatment at
    each decision point's own `p`. A fit centres it at one constant, so where `p` varies the plan is
    for that fit, and usually needs more participants than theirs.

    Parameters
    ----------
    days : int
        The length of the trial.
    per_day : int, default=1
        Decision points each day.
    effect : float, linear or quadratic, or a mapping from arms to those
        The effect to detect, in standard deviations of the outcome given the controls; with
        `risk`, the log relative risk. Its shape sets the 1, 2 or 3 coefficients that are tested.
        With several arms, leave out the reference; every arm is fitted with the most flexible of
        the shapes.
    p : float, trend or array-like, or a mapping from arms to those, default=0.5
        The probability of treatment, or of each arm.
    availability : float, trend or array-like, default=1
        The probability of being available.
    n_controls : int, optional
        Control coefficients, the intercept included. The default is as many as an arm's effect
        has.
    risk : float, trend or array-like, optional
        For a yes/no outcome, its probability without treatment. If that varies, the fit's controls
        must describe how. Those of `make_data` follow the effect's shape alone, so add to them.
    effect_sd : float, default=0
        The standard deviation, between participants, of their own effects, in the units of
        `effect`. A participant's effect is shifted alike on every day and in every arm. A
        `PlanWarning` says where a comparison of arms depends on that.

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
    effect: float | Trend | Mapping[Any, float | Trend]
    p: Any = 0.5
    availability: Any = 1.0
    n_controls: int | None = None
    risk: Any = None
    effect_sd: float = 0

    def __post_init__(self) -> None:
        vars(self)["_checked"] = read_schedule(self)

    @property
    def _schedule(self) -> Schedule:
        return vars(self)["_checked"]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with silenced():
            self.__post_init__()

    def power(
        self,
        n: Any,
        alpha: float = 0.05,
        *,
        between: Sequence[Any] | None = None,
        external: ExternalEffect | None = None,
        max_discrepancy: float | None = None,
        outcome_sd: float | None = None,
        means: Mapping[str, float] | None = None,
    ) -> Any:
        """Return the power of the F test that the effect is zero throughout.

        With `external`, it is the chance that the interval for the mean effect excludes zero, on
        either side, given the earlier result. The effect's slopes and the moderators' spread are
        taken to be the earlier trial's. Quote it with `false_positive_rate`.

        Parameters
        ----------
        n : int or array-like of int
            Numbers of participants, each above that of the effect and control coefficients.
        alpha : float, default=0.05
            The level of the test.
        between : pair of arms, optional
            Test the difference between these two, and not every arm against the reference.
        external, max_discrepancy, outcome_sd, means
            As in `width`, but a difference needs `outcome_sd` with `external`. Without `external`
            the power is the same at any `outcome_sd`.

        Returns
        -------
        float or ndarray
            The power at each size.
        """
        earlier = Earlier(external, max_discrepancy, outcome_sd, means)
        rates = read_rates(self._schedule, between, alpha, earlier)
        return at_sizes(rates.power, n, rates.fewest)

    def false_positive_rate(
        self,
        n: Any,
        alpha: float = 0.05,
        *,
        external: ExternalEffect | None = None,
        max_discrepancy: float | None = None,
        outcome_sd: float | None = None,
        means: Mapping[str, float] | None = None,
    ) -> Any:
        """Return the chance of finding an effect where the new trial's mean effect is zero.

        Parameters
        ----------
        n, alpha, external, max_discrepancy, outcome_sd, means
            As in `power`.

        Returns
        -------
        float or ndarray
            `alpha` without `external`. With it, the earlier result is held fixed, and the rate can
            be far higher.
        """
        earlier = Earlier(external, max_discrepancy, outcome_sd, means)
        rates = read_rates(self._schedule, None, alpha, earlier)
        return at_sizes(rates.false_positives, n, rates.fewest)

    def sample_size(
        self,
        power: float = 0.8,
        alpha: float = 0.05,
        *,
        between: Sequence[Any] | None = None,
        external: ExternalEffect | None = None,
        max_discrepancy: float | None = None,
        outcome_sd: float | None = None,
        means: Mapping[str, float] | None = None,
    ) -> int:
        """Return the fewest participants from which a power stays reached.

        With `external`, power can fall before it rises. A `PlanWarning` gives the false-positive
        rate at the size returned, where that is above twice `alpha`.

        Parameters
        ----------
        power : float, default=0.8
            The power wanted.
        alpha, between, external, max_discrepancy, outcome_sd, means
            As in `power`.

        Returns
        -------
        int
            The number of participants.
        """
        earlier = Earlier(external, max_discrepancy, outcome_sd, means)
        rates = read_rates(self._schedule, between, alpha, earlier)
        n = rates.size(power)
        if (rate := rates.false_positives(n)) > 2 * alpha:
            warn(
                f"With {n:,} participants the false-positive rate is {percent(rate)}, though "
                f"alpha={alpha:g}: given the earlier result, that is the chance of finding an "
                "effect where the new trial has none. Report it with the power, or lower it with "
                "a larger max_discrepancy.",
                PlanWarning,
            )
        return n

    def paragraph(
        self,
        n: int | None = None,
        *,
        power: float = 0.8,
        alpha: float = 0.05,
        external: ExternalEffect | None = None,
        max_discrepancy: float | None = None,
        outcome_sd: float | None = None,
        means: Mapping[str, float] | None = None,
    ) -> str:
        """Write the design, its size and its power for a protocol.

        Parameters
        ----------
        n : int, optional
            The number of participants, to describe beside the number needed.
        power, alpha, external, max_discrepancy, outcome_sd, means
            As in `sample_size`.

        Returns
        -------
        str
            With `external`, it has the figures with and without borrowing, the bound, the earlier
            estimate and the false-positive rate.
        """
        earlier = Earlier(external, max_discrepancy, outcome_sd, means)
        return protocol(self, n, power, alpha, earlier)

    def width(
        self,
        n: Any,
        *,
        external: ExternalEffect | None = None,
        max_discrepancy: float | None = None,
        outcome_sd: float | None = None,
        means: Mapping[str, float] | None = None,
        alpha: float = 0.05,
        between: Sequence[Any] | None = None,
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
            `external` implies, which a `PlanWarning` states, or else 1.
        means : mapping of str to float, optional
            The expected mean, in the new trial, of each moderator column of `external`.
        alpha : float, default=0.05
            The interval has level ``1 - alpha``.
        between : pair of arms, optional
            With three or more arms, the two whose difference the interval is for.

        Returns
        -------
        float or ndarray
            The upper limit minus the lower one, at each size.
        """
        earlier = Earlier(external, max_discrepancy, outcome_sd, means)
        by_size = width_by_size(self._schedule, between, alpha, earlier)
        return at_sizes(one_by_one(by_size), n, fewest_for_width(self._schedule))

    def sample_size_for_width(
        self,
        width: float,
        *,
        external: ExternalEffect | None = None,
        max_discrepancy: float | None = None,
        outcome_sd: float | None = None,
        means: Mapping[str, float] | None = None,
        alpha: float = 0.05,
        between: Sequence[Any] | None = None,
    ) -> int:
        """Return the fewest participants whose interval is expected to be this short.

        Parameters
        ----------
        width : float
            The length wanted.
        external, max_discrepancy, outcome_sd, means, alpha, between
            As in `width`.

        Returns
        -------
        int
            The number of participants.
        """
        if check_number("width", width) <= 0:
            raise ValueError(f"width={width!r} is not valid. Use a length above 0.")
        earlier = Earlier(external, max_discrepancy, outcome_sd, means)
        by_size = width_by_size(self._schedule, between, alpha, earlier)
        fewest = fewest_for_width(self._schedule)
        return least(lambda n: by_size(n) <= width, fewest, f"width={width:g}", "the width")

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
            estimator's `moderators`, `controls` and `reference`; and the true `coef`. X has the
            column day, counted from 0, and noise columns z1, z2, ... that make up `n_controls`.
        """
        n, schedule = check_count("n", n, 2), self._schedule
        if n * schedule.availability.size * schedule.n_coefficients > _MOST_VALUES:
            raise ValueError(f"n={n:,} would simulate over {_MOST_VALUES:,} values. Use fewer.")
        return partial(self._simulate, n)

    def _simulate(self, n: int, random_state: Any = None) -> Bunch:
        return simulate(self._schedule, n, random_state)

    def __repr__(self) -> str:
        return paragraph(self)
