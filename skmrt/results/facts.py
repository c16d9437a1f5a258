"""What a fit records of itself. The summary and the report are two renderings of this."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from skmrt._storage import stored
from skmrt.formulas.terms import Terms
from skmrt.inference.testing import TestResult
from skmrt.inputs.pipelines import Preparation

OutcomeKind = Literal["yes/no", "count", "number"]
Role = Literal["propensity", "outcome", "missingness", "density ratio", "variance", "mediator"]
Fitting = Literal["stacked", "cross-fitted", "unstackable", "left out", "frozen"]
_LEAST_SHARE = 0.05  # a source that is set apart has at most this share of the mean effect
_PRINTS_AS_ZERO = 0.005  # as a whole percentage


@stored("Model")
@dataclass(frozen=True)
class Model:
    """A nuisance model. Of one that is "worded", an earlier release kept only the words."""

    form: Literal["logistic", "gamma", "linear", "learner", "worded"]
    terms: Terms | None = None  # None for the default of the model's role
    names: tuple[str, ...] = ()  # a learner's steps, or the words
    fitting: Fitting = "stacked"
    studies: Literal["together", "apart", "as a term"] = "together"
    ignored_weights: bool = False
    columns: tuple[str, ...] = ()  # of X, that a learner named beyond its formula
    gaps: tuple[str, ...] = ()  # those of them that had missing values


@stored("Known")
@dataclass(frozen=True)
class Known:
    """Given probabilities: a number or a column's name, under each arm or under None.

    It is empty where they came as arrays with no name.
    """

    by_arm: Mapping[Any, float | str] = field(default_factory=dict)


@stored("Source")
@dataclass(frozen=True)
class Source:
    """A study or a summary, and what became of its rows."""

    study: Any
    role: Literal["internal", "external", "summary"]
    participants: int
    rows: int
    unavailable: int | None = None  # a summary has none of these three counts
    dropped: int | None = None
    no_outcome: int | None = None  # None unless missing outcomes were weighted for
    effective_rows: int | None = None  # under a tilt
    bound: float | None = None
    weight: float | None = None  # under a bound
    outcome: str | None = None  # as a summary names it
    is_table: bool = False  # a summary that does not say how its rows are spread
    lacks_correlation: bool = False  # a summary that took the internal study's
    shares: tuple[float, ...] = ()  # of each coefficient; an earlier release kept none
    set_apart_by: tuple[str, ...] = ()  # shared moderators that leave it no say in the mean effect

    @property
    def is_used(self) -> bool:
        """Whether it has a part in the estimate."""
        return self.weight != 0 and self.bound != float("inf")

    @property
    def is_borrowed(self) -> bool:
        """Whether it is used, and the shared moderators leave it a say in some coefficient."""
        is_idle = self.set_apart_by and max(map(abs, self.shares), default=0) < _LEAST_SHARE
        return self.is_used and not is_idle

    @property
    def is_borrowed_in_full(self) -> bool:
        """Whether no bound holds it back, and nothing else leaves it without a share."""
        has_share = not self.shares or max(map(abs, self.shares)) >= _PRINTS_AS_ZERO
        return self.bound is None and has_share and not self.set_apart_by


@stored("Facts")
@dataclass(frozen=True, eq=False)
class Facts:
    """How an effect was estimated. The effect itself, with its moderators, is in the `Target`."""

    method: str  # a key of `wording.METHODS`
    version: str | None  # of skmrt; None where the fit recorded none
    sources: tuple[Source, ...]  # the internal study first
    outcome_kind: OutcomeKind
    assumptions: tuple[str, ...] = ()  # keys of `wording.ASSUMPTIONS`
    worded_assumptions: tuple[str, ...] = ()  # the clauses that an earlier release kept
    notes: tuple[str, ...] = ()  # side notes of the fit, which are printed and never read

    # The arguments of `fit`. A column's name is None where it had none.
    grouped_by: Literal["groups", "index", "row"] = "groups"
    groups_column: str | None = None
    study_column: str | None = None
    taken_from_x: tuple[str, ...] = ()  # the columns of X that the other arguments named
    has_column_names: bool = True
    has_availability: bool = False
    has_sample_weight: bool = False
    weight_column: str | None = None
    window_length: int | None = None  # where the weights are known to be those of `window`
    ignores_other_studies: bool = False
    n_weightless: int = 0  # rows; like the next, of the studies in use
    n_dropped_participants: int = 0
    # An estimator cannot see the pipeline around it: `result_of` adds this.
    preparation: Preparation = Preparation()  # noqa: RUF009

    # The variables. Collinear terms are not among them.
    shared: Terms | None = None
    controls: Terms | None = None
    controls_by_study: bool = False
    collinear_shared: tuple[str, ...] = ()
    collinear_controls: tuple[str, ...] = ()
    # Each control that some studies lack, with those studies.
    unmeasured: tuple[tuple[str, tuple[Any, ...]], ...] = ()
    exposure: Terms | None = None
    mediator: Terms | None = None

    # The probabilities and the nuisance models.
    p_h: Known | None = None  # None where it was estimated in every study
    p_h_estimated_in: tuple[Any, ...] = ()  # where it was known in other studies
    p_r: Known | Model | None = None
    p_s: Known | Model | None = None  # None where it is p_r
    models: Mapping[Role, Model] = field(default_factory=dict)
    effective_rows: float | None = None  # under a variance model
    weighting_test: TestResult | None = None

    # The options of single methods.
    pooled: bool = False
    omits_internal_estimate: bool = False
    combined_by: str | None = None  # `weights`, where there were two or more estimates
    gamma_zeros: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    links: Mapping[str, str] = field(default_factory=dict)
    members: Mapping[str, "Facts"] = field(default_factory=dict)

    @property
    def is_bounded(self) -> bool:
        """Whether the fit had `max_discrepancy`."""
        return any(source.bound is not None for source in self.sources)

    @property
    def is_projected(self) -> bool:
        """Whether the effect is a curve, of which the coefficients are only the projection."""
        return any(link != "identity" for _, part in self.parts() for link in part.links.values())

    def parts(self, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], "Facts"]]:
        """Yield each single method that was fitted, with the members' names that lead to it."""
        if not self.members:
            yield path, self
        for name, member in self.members.items():
            yield from member.parts((*path, name))
