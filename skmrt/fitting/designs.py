"""The designs of one specification on one trial, each made when first needed."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from skmrt._lazy import lazy
from skmrt._messages import listing
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters
from skmrt.equations.design import orthonormalise
from skmrt.exceptions import (
    EstimationError,
)
from skmrt.fitting.bounds import read_bounds
from skmrt.fitting.cache import once
from skmrt.fitting.slopes import centred_sums, shared_slopes_add_noise
from skmrt.fitting.specification import Specification
from skmrt.formulas.encoding import encode
from skmrt.formulas.limits import check_width
from skmrt.formulas.splines import has_tied_knots
from skmrt.formulas.terms import Terms
from skmrt.inputs.codings import Finding, compare_studies
from skmrt.inputs.copies import Study
from skmrt.inputs.trial import Trial
from skmrt.inputs.user_data import UserData
from skmrt.nuisance.columns import Columns, Encoded, formula_columns
from skmrt.nuisance.predictor import Layout


def _refuse_collinear(columns: Columns, argument: str) -> None:
    encoder = columns.encoder  # beside an intercept, a category of one level has no column at all
    constant = [
        name
        for name, levels in {**encoder.levels, **encoder.categories}.items()
        if len(levels) == 1
    ]
    if dropped := columns.design.dropped or (constant if encoder.terms.has_intercept else ()):
        for call, state in encoder.state.items():
            if has_tied_knots(state) and any(call in name for name in dropped):
                raise EstimationError(
                    f"In {argument}, {call!r} has tied knots, since many rows share one value. "
                    "Lower df, or give distinct knots=[...] inside the range."
                )
        raise EstimationError(
            f"In {argument}, {listing(dropped)} is constant or collinear with the columns before "
            "it on the rows in use, so its effect cannot be estimated. Remove the term."
        )


class Designs:
    """The rows in use, their sources, and the columns of each formula on them."""

    def __init__(self, spec: Specification, data: UserData, trial: Trial | None = None) -> None:
        self.spec, self.data = spec, data
        self.trial = trial = trial or spec.select(data)
        if "clusters" not in trial.cache:
            trial.cache["clusters"] = Clusters(trial.lengths, trial.participant_study, trial.weight)
        self.clusters: Clusters = trial.cache["clusters"]
        self.all_studies = tuple(range(len(trial.studies)))
        self.internal, self.external = self.all_studies[:1], self.all_studies[1:]
        # Under a bound, every model but the effect's is fitted within each study. A shared one
        # would let another study bias the estimate in a way that the bound does not limit.
        self.within_studies = spec.is_bounded

    @lazy
    def bounds(self) -> Array:
        """The bound of each study and then each summary. It is 0 inside, and where none is set."""
        spec = self.spec
        names = [*self.trial.studies[1:], *(effect.name for effect in spec.external_effects)]
        if not spec.is_bounded:
            return np.zeros(1 + len(names))
        return np.append(0.0, read_bounds(spec.max_discrepancy, names))

    @property
    def studies_in_use(self) -> tuple[int, ...]:
        """The studies with rows that an infinite bound does not leave out."""
        return tuple(study for study in self.all_studies if np.isfinite(self.bounds[study]))

    @lazy
    def coding_faults(self) -> list[Finding]:
        """The signs that the studies in use do not fit together. A miscoded control cannot bias."""
        trial, spec = self.trial, self.spec
        if len(self.studies_in_use) < 2 or self.data.is_shifted:
            return []
        y = trial.y if trial.observed is None else np.where(trial.observed, trial.y, np.nan)
        columns = {
            name: trial.features.get(name, own) for name, own in spec.shared.variables.items()
        }
        studies = []
        for study in self.studies_in_use:
            span, people = trial.spans[study], trial.participant_study == study
            own = {name: values[span] for name, values in columns.items()}
            ids, label = trial.ids[trial.participant_code[people]], trial.studies[study]
            studies.append(Study(label, y[span], trial.arm[span], trial.lengths[people], ids, own))
        compare = partial(compare_studies, studies, self.data.y.label, spec.scale.has_units)
        return once(trial, "codings", [spec.shared, self.studies_in_use, spec.scale.name], compare)

    def unless_miscoded(self, advice: str) -> str:
        """Return the advice for studies that lie far apart, unless their codings are why."""
        miscoded = dict.fromkeys(fault.column for fault in self.coding_faults if fault.column)
        if not miscoded:
            return advice
        return f"The studies seem to code {listing(miscoded)} differently: recode it first."

    def study_groups(self, studies: Sequence[int]) -> list[tuple[int, ...]]:
        """Split some studies into the groups that share a model."""
        return [(study,) for study in studies] if self.within_studies else [tuple(studies)]

    def _columns(self, terms: Terms) -> Columns:
        """Encode on all rows, with the knots and centres of the moderators."""
        return formula_columns(self.trial, terms, self.f_r.encoder)

    @lazy
    def f_r(self) -> Columns:
        """The moderators. Their levels, knots and centres are those of the target population."""
        terms, trial = self.spec.moderators, self.trial

        def on_internal_rows() -> Columns:
            encoder, _ = encode(terms, trial.features, trial.spans[0])
            recipe = Encoded(encoder, fill_unseen=True)
            return Columns(orthonormalise(recipe(trial), encoder.names), recipe)

        # Plain numeric columns learn nothing from the rows, so one encoding of all rows serves.
        is_plain = terms.is_plain and all(
            isinstance(trial.features.get(*item), np.ndarray) for item in terms.variables.items()
        )
        if is_plain or self.spec.pooled or not self.external:
            columns = formula_columns(trial, terms)
        else:
            columns = once(trial, "moderators", [terms], on_internal_rows)
        _refuse_collinear(columns, "moderators")
        return columns

    @lazy
    def f_s(self) -> Columns:
        """The shared moderators. Joining R's terms may add redundant columns, which are dropped."""
        columns = self._columns(self.spec.shared)
        if columns.design.dropped and self.spec.stated_shared is not None:
            _refuse_collinear(self._columns(self.spec.stated_shared), "shared_moderators")
        return columns

    @lazy
    def g(self) -> Columns:
        """The controls."""
        return self._columns(self.spec.controls)

    @lazy
    def with_mediator(self) -> Columns:
        """The controls, and the mediator's terms."""
        assert self.spec.mediator is not None
        columns = self._columns(self.spec.controls | self.spec.mediator)
        if columns.design.rank == self.g.design.rank:
            raise EstimationError(
                f"mediator, {self.spec.mediator}, is constant or collinear with the controls, so "
                "nothing can pass through it. Remove its copy from `controls`."
            )
        return columns

    def controls(self, studies: Sequence[int]) -> Layout:
        """Return the controls of an equation that runs over these studies."""
        spec = self.spec
        if len(studies) == 1:
            return Layout(self.g)
        # The worst bias of a relative risk depends on each study's own baseline risk.
        needs_own = self.within_studies and (
            spec.scale.follows_baseline or shared_slopes_add_noise(self._control_sums, studies)
        )
        if spec.controls_by_study or needs_own:
            return self._own_controls
        # The studies are weighted apart, or one lacks a control whose mean is then its own.
        if self.within_studies or spec.variance_model is not None or spec.selection.unmeasured:
            return self._own_intercepts
        return Layout(self.g)

    @lazy
    def _own_intercepts(self) -> Layout:
        """Made once, since the sums that a block keeps are found again by its designs."""
        return Layout.with_intercepts(self.g, self.trial)

    @lazy
    def _own_controls(self) -> Layout:
        if self.spec.controls_by_study:
            width = self.g.design.rank * len(self.all_studies)
            check_width(width, "controls, with controls_by_study=True,")
        return Layout(None, self.g)

    @lazy
    def _control_sums(self) -> list[Array]:
        return [centred_sums(self.trial, self.g.design, study) for study in self.all_studies]

    @lazy
    def exposure(self) -> Columns | None:
        """The exponential of the controls' offsets."""
        return None if self.spec.exposure is None else self._columns(self.spec.exposure)

    def fitted(self, piece: str) -> Any:
        """Return a piece if the method asked for it, and None if not."""
        return vars(self).get(piece)

    def name(self, studies: Sequence[int]) -> str:
        """Say which rows an equation runs over."""
        return f"study {self.trial.studies[studies[0]]!r}" if len(studies) == 1 else "all studies"

    def component_name(self, study: int) -> str:
        """Name the component that an external study gives."""
        return "external" if len(self.external) == 1 else f"external[{self.trial.studies[study]}]"
