"""Designs on the training rows, paired with the recipe that rebuilds them on held-out rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmrt._messages import remembered
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.design import Design, interact, orthonormalise
from skmrt.equations.stack import Unknown
from skmrt.formulas.encoding import Encoder, encode
from skmrt.formulas.functions import SPLINES
from skmrt.formulas.levels import discrete_levels, distinct, level_codes
from skmrt.formulas.terms import INTERCEPT, Terms
from skmrt.inputs.trial import Trial
from skmrt.preprocessing._raw_columns import FOLLOWING, OF_FORMULA

# Maps a trial to (columns, rows). Recipes are kept after `fit`, so they hold no rows and pickle.
Recipe = Callable[[Trial], Array]
Levels = tuple[list[Any], bool]  # of a category, and whether they are ordered


@stored("Encoded")
@dataclass(frozen=True, eq=False)
class Encoded:
    """The recipe of a formula."""

    encoder: Encoder
    fill_unseen: bool = False

    def __call__(self, trial: Trial) -> Array:
        """Encode the trial's rows."""
        return self.encoder.transform(trial.features, self.fill_unseen)


@stored("Linear")
@dataclass(frozen=True, eq=False)
class Linear:
    """The recipe of fitted linear predictors, one for each row of `coef`."""

    recipe: Recipe
    coef: Array

    def __call__(self, trial: Trial) -> Array:
        """Evaluate the predictors."""
        return self.coef @ self.recipe(trial)


@stored("study indicators")
def study_indicators(studies: Sequence[int], trial: Trial) -> Array:
    """Return one indicator for each of these studies."""
    return (trial.study == np.array(studies, dtype=int)[:, None]).astype(float)


@stored("arm indicators")
def arm_indicators(arms: Sequence[int], trial: Trial) -> Array:
    """Return one indicator for each of these arms."""
    return trial.received[list(arms)]


def _study_names(studies: Sequence[int], trial: Trial) -> list[str]:
    return [f"study[T.{trial.studies[study]}]" for study in studies]


def _arm_names(arms: Sequence[int], trial: Trial) -> list[str]:
    return [f"arm[T.{trial.arms.labels[arm]}]" for arm in arms]


@stored("side by side")
def _side_by_side(left: Recipe, right: Recipe, trial: Trial) -> Array:
    return np.concatenate([left(trial), right(trial)])


@stored("by study")
def _by_study(recipe: Recipe, trial: Trial) -> Array:
    """Give each study a copy of the columns. Only pickles of earlier releases hold this."""
    return interact(study_indicators(range(len(trial.studies)), trial), recipe(trial))


@stored("within studies")
def _within_studies(recipes: Mapping[tuple[int, ...], Recipe], trial: Trial) -> Array:
    (_, first), *others = recipes.items()
    values = first(trial)
    for studies, recipe in others:
        values = np.where(trial.in_studies(studies), recipe(trial), values)
    return values


def within_studies(recipes: Mapping[tuple[int, ...], Recipe]) -> Recipe:
    """Use each recipe on its own studies' rows, and the first on any others."""
    return partial(_within_studies, recipes) if len(recipes) > 1 else next(iter(recipes.values()))


@dataclass(frozen=True, eq=False)
class Columns:
    """A design with its recipe."""

    design: Design
    recipe: Recipe

    @property
    def encoder(self) -> Encoder:
        """The encoder of columns that come straight from a formula."""
        assert isinstance(self.recipe, Encoded)
        return self.recipe.encoder

    def join(self, other: "Columns") -> "Columns":
        """Put two sets of columns side by side."""
        recipe = partial(_side_by_side, self.recipe, other.recipe)
        return Columns(self.design.join(other.design), recipe)

    def with_indicators(
        self, trial: Trial, studies: Sequence[int], arms: Sequence[int] = ()
    ) -> "Columns":
        """Add an indicator for each of these studies and arms."""
        columns = self
        for recipe, names in (
            (partial(study_indicators, studies), _study_names(studies, trial)),
            (partial(arm_indicators, arms), _arm_names(arms, trial)),
        ):
            if names:
                columns = columns.join(Columns(orthonormalise(recipe(trial), names), recipe))
        return columns

    def fitted(self, unknowns: Sequence[Unknown]) -> Linear:
        """Keep the solved predictors on these columns, without the rows."""
        return Linear(self.recipe, np.array([unknown.coef for unknown in unknowns]))


def formula_columns(trial: Trial, terms: Terms, inherit: Encoder | None = None) -> Columns:
    """Encode a formula on all rows, once per trial."""
    state = {} if inherit is None else inherit.state

    def encoded() -> Columns:
        encoder, raw = encode(terms, trial.features, inherit=inherit)
        return Columns(orthonormalise(raw, encoder.names), Encoded(encoder))

    return remembered(trial.cache, ("columns", terms, repr(state)), encoded)


@stored("LearnerInput")
@dataclass(frozen=True, eq=False)
class LearnerInput:
    """What a learner sees: a formula's encoded columns, or X's own, and some indicators."""

    encoder: Encoder
    studies: tuple[int, ...] = ()
    arms: tuple[int, ...] = ()
    raw: Mapping[str, Levels | None] | None = None  # X's own columns; None stands for numbers
    following: tuple[str, ...] = ()  # those of them that RawColumns hands on unasked

    def __call__(self, trial: Trial) -> pd.DataFrame:
        """Build the frame. The intercept is left to the learner, unless it is the only column."""
        marks = _study_names(self.studies, trial) + _arm_names(self.arms, trial)
        indicators = [study_indicators(self.studies, trial), arm_indicators(self.arms, trial)]
        if self.raw:
            columns = {name: _as_in_fit(trial, name, kind) for name, kind in self.raw.items()}
            frame = pd.DataFrame(columns | dict(zip(marks, np.vstack(indicators), strict=True)))
            frame.attrs[OF_FORMULA] = tuple(self.encoder.terms.variables)
            frame.attrs[FOLLOWING] = (*self.following, *marks)
            return frame
        names: list[Any] = [*self.encoder.names, *marks]
        matrix = np.concatenate([self.encoder.transform(trial.features), *indicators])
        first = int(names[0] == INTERCEPT and len(names) > 1)
        return pd.DataFrame(matrix[first:].T, columns=names[first:], copy=False)


def _as_in_fit(trial: Trial, name: str, kind: Levels | None) -> Any:
    """Return a column of X with the levels that it had in `fit`. A new level is missing."""
    values = trial.features.with_gaps(name, kind is not None)
    if kind is None:
        return values
    levels, is_ordered = kind
    return pd.Categorical.from_codes(level_codes(values, levels), levels, is_ordered)


class Factor(NamedTuple):
    """Something discrete that splits the rows."""

    codes: Array
    levels: list[Any]
    column: str | None = None  # of X, if it is one


def strata(trial: Trial, terms: Terms, inherit: Encoder) -> dict[str, Factor]:
    """Return a formula's discrete columns and computed categories, by the words for them."""
    found = {}
    for name, as_category in terms.variables.items():
        values = trial.features.get(name, as_category)
        levels = discrete_levels(values, as_category)
        if levels is not None and not trial.features.is_unmeasured(name):
            found[f"column {name!r}"] = Factor(level_codes(values, levels), levels, name)
    if any(a.expression and not a.calls & SPLINES.keys() for a in terms.factors.values()):
        encoder = formula_columns(trial, terms, inherit).encoder
        for name, values in encoder.computed_categories(trial.features).items():
            levels = distinct(values)
            found[f"factor {name!r}"] = Factor(level_codes(values, levels), levels)
    return found
