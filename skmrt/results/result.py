"""The per-participant record that a fitted estimator keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from skmrt._frames import readable_in_r
from skmrt._lazy import lazy
from skmrt._messages import listing, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.combine import Combination, Estimate, covariance_root
from skmrt.exceptions import FewParticipantsWarning
from skmrt.inference.bias import Bias, worst_bias
from skmrt.inference.curve import Curve, LinearShape, Shape
from skmrt.inference.degrees import cautious_df, satterthwaite_df
from skmrt.inference.intervals import Inference
from skmrt.inference.people import People
from skmrt.inference.printout import Printout
from skmrt.inference.testing import chi_square_test
from skmrt.inputs.pipelines import Change
from skmrt.results.facts import Facts
from skmrt.results.information import Information
from skmrt.results.migration import recover_facts
from skmrt.results.printing import Description, describe_facts, plain_names
from skmrt.results.target import Target
from skmrt.results.wording import quantity_words, scale_words

_FEW_PARTICIPANTS = 7


def infer(
    estimate: Estimate,
    target: Target,
    df: float | None = None,
    bias: Bias | None = None,
    people: People | None = None,
) -> Inference:
    """Take the covariance and degrees of freedom from the influence, and from who carries it."""
    phi = estimate.phi(target.cov_type)
    df = satterthwaite_df(phi, *target.sources) if df is None else df
    found = Inference(target.names(), estimate.coef, covariance_root(phi), df, target.scale, bias)
    return found if people is None else replace(found, people=target.limiting_df(people))


@stored("Component")
class Component:
    """One of the estimates that a combined estimator weighs.

    Attributes
    ----------
    coef_, stderr_ : ndarray of shape (n_coefficients,)
        The estimate and its standard errors.
    cov_ : ndarray of shape (n_coefficients, n_coefficients)
        Its covariance.
    coef_names_ : ndarray of str
        The coefficients' names.
    df_ : float
        Its degrees of freedom; the least of them, where the coefficients have their own.
    """

    def __init__(self, inference: Inference) -> None:
        self._inference = inference
        self.coef_, self.stderr_ = inference.coef.copy(), inference.stderr
        self.cov_, self.df_ = inference.root.T @ inference.root, inference.least_df
        self.coef_names_ = np.array(inference.names, dtype=object)

    @readable_in_r
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``1 - alpha`` intervals, as a frame of lower and upper limits by term."""
        return self._inference.table(alpha)[["lower", "upper"]]

    def __repr__(self) -> str:
        return f"Component(coef_={self.coef_!r}, stderr_={self.stderr_!r})"


def _data_table(counts: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Tabulate the studies, keeping counts whole in a column that some of them lack."""
    table = pd.DataFrame(counts, dtype=object).set_index("study")
    if "internal" in table.index:  # which would read "internal internal"
        table.loc[table.index == table["role"], "role"] = "target"
    return table.apply(lambda column: column if column.isna().any() else column.infer_objects())


@stored("Result")
class Result:
    """A finished fit. The participants of `estimate` are in the order of `target`'s."""

    controls: Inference | str = "it was pickled before fits kept them. Refit it"  # or why not
    information: Information | None = None
    outcome_means: pd.Series | None = None  # by arm
    shares: Array | None = None  # (sources, coefficients, coefficients), in the facts' order
    effective_participants: Array | None = None
    internal_people: People | None = None  # who would carry the effect with no borrowing
    description: Description | None = None  # the summary that an earlier release stored
    studies: Mapping[Any, Inference] = MappingProxyType({})  # each source alone, beside summaries

    def __init__(
        self,
        estimate: Estimate | Combination,
        target: Target,
        facts: Facts,
        df: float | None = None,
        curve: tuple[Shape, Estimate] | None = None,
        component_df: Mapping[str, float] | None = None,
        bias: Bias | None = None,
    ) -> None:
        self.target, self.facts = target, facts
        self.components: dict[str, Inference] = {}
        if isinstance(estimate, Combination):
            self.weights = dict(estimate.weights)
            self.agreement = chi_square_test(estimate.disagreement, estimate.rank)
            for name, component in estimate.components.items():
                self.components[name] = infer(component, target, (component_df or {}).get(name))
            n_weights, estimate = estimate.scalar_weights, estimate.estimate
            if n_weights:
                df = cautious_df(estimate.phi(target.cov_type), *target.sources, n_weights)
        self.estimate = estimate
        self.inference = inference = infer(estimate, target, df, bias)
        shape: Shape = LinearShape(estimate.coef.reshape(len(target.effects), -1))
        root = inference.root
        if curve is not None:
            shape, root = curve[0], covariance_root(curve[1].phi(target.cov_type))
        self.curve = Curve(
            target.moderators,
            target.effects,
            shape,
            root,
            inference.df,
            bias,
            index_name="effect" if target.parts else "arm",
        )

    def count_people(
        self,
        own: People,
        internal: People,
        of_components: Mapping[str, People],
        of_curve: People | None = None,
    ) -> None:
        """Record who carries the estimate, and let them limit the degrees of freedom if asked."""
        self.effective_participants = counts = own.count()
        if self.target.df_method == "standard":
            self.internal_people = People.from_counts(
                counts if internal is own else internal.count()
            )
            return
        self.internal_people = internal.kept()
        self.inference = replace(self.inference, people=(own.kept(),))
        self.curve = replace(self.curve, people=((of_curve or own).kept(),))
        self.components = {
            name: replace(part, people=(of_components.get(name, own).kept(),))
            for name, part in self.components.items()
        }

    def apportion(self, shares: Array) -> None:
        """Record how far the coefficients move with each source's."""
        self.shares = shares
        pairs = zip(self.facts.sources, np.diagonal(shares, axis1=1, axis2=2).tolist(), strict=True)
        sources = tuple(replace(source, shares=tuple(own)) for source, own in pairs)
        self.facts = replace(self.facts, sources=sources)

    def shares_on(self, names: Sequence[str]) -> Array | None:
        """Return the shares with the coefficients in another order."""
        order = [self.inference.names.index(name) for name in names]
        return None if self.shares is None else self.shares[:, order][:, :, order]

    def _share_table(self) -> pd.DataFrame:
        sources = self.facts.sources
        studies = pd.Index([source.study for source in sources], name="study", tupleize_cols=False)
        terms = pd.Index(self.inference.names, name="term")
        return pd.DataFrame(np.array([source.shares for source in sources]), studies, terms)

    def warn_of_few_people(self) -> None:
        """Warn where the standard degrees of freedom far exceed a coefficient's participants."""
        counts, df = self.effective_participants, self.inference.df
        if counts is None or self.target.df_method != "standard":
            return
        few = np.flatnonzero((counts < _FEW_PARTICIPANTS) & (counts - 1 < df / 2))
        if not len(few):
            return
        worst, *others = (self.inference.names[j] for j in few[np.argsort(counts[few].round(6))])
        also = f" So few carry {listing(others)} too." if others else ""
        warn(
            f"The coefficient {worst!r} rests on about {counts[few].min():.1f} participants, yet "
            f"its interval has {df:.0f} degrees of freedom, so it is likely too short.{also} "
            "Set df_method='effective', or merge rare levels.",
            FewParticipantsWarning,
        )

    @lazy
    def facts(self) -> Facts:
        """How the effect was estimated. Only a fit of an earlier release has to work that out."""
        assert self.description is not None
        is_imputed = self.inference.imputations is not None
        return recover_facts(self.description, self.target, len(self.components) > 1, is_imputed)

    @property
    def changed_moderators(self) -> dict[str, Change]:
        """The moderators that a pipeline transformed."""
        changes = self.facts.preparation.changes
        return {name: changes[name] for name in self.target.domain if name in changes}

    @property
    def changed_outcome(self) -> Change | None:
        """What a pipeline did to the outcome, as it can where `y` names a column of X."""
        name = self.target.outcome or ""
        return self.facts.preparation.changes.get(name) if name in self.facts.taken_from_x else None

    def attributes(self) -> dict[str, Any]:
        """Return the estimator's public attributes, as copies that users are free to change."""
        own = {n: value for n, value in vars(Component(self.inference)).items() if n.endswith("_")}
        if self.inference.imputations is None:
            phi, names = self.estimate.phi(self.target.cov_type), self.inference.names
            own["influence_"] = pd.DataFrame(phi, self.target.index, names, copy=True)
        if self.effective_participants is not None:
            own["effective_participants_"] = self.effective_participants.copy()
        if self.shares is not None:
            own["shares_"] = self._share_table()
        if self.outcome_means is not None:
            own["outcome_means_"] = self.outcome_means.copy()
        if self.inference.bias is not None:
            own["max_bias_"] = worst_bias(self.inference.bias, np.eye(len(self.inference.coef)))
        if self.components:
            own["components_"] = {name: Component(part) for name, part in self.components.items()}
            own["weights_"] = {name: weight.copy() for name, weight in self.weights.items()}
            own["agreement_test_"] = self.agreement
        return own

    def summary(
        self, alpha: float, warnings: Sequence[str], alternative: str = "two-sided"
    ) -> Printout:
        """Lay out the report."""
        about = self.description or describe_facts(self.facts, self.target)
        table = self.inference.table(alpha, alternative)
        level = f"{100 * (1 - alpha):g}% intervals"
        if alternative != "two-sided":
            level = f"one-sided {level} and tests ({alternative} than 0)"
        if "max_bias" in table:
            level += " that allow for the worst bias"
        facts = dict(about.facts)
        if (imputations := self.inference.imputations) is not None:
            rules = "by Rubin's rules with Barnard and Rubin's degrees of freedom"
            facts["Imputations"] = f"{imputations.count}, {rules}"
        facts["Standard errors"] = self._standard_errors(table["df"])
        shown = ["estimate", "stderr", "lower", "upper", "statistic", "pvalue"]
        if self.target.df_method == "effective":
            shown.insert(-1, "df")
        if "max_bias" in table:
            shown.append("max_bias")
        if "missing_information" in table:
            fractions = table["missing_information"].items()
            facts["Fraction of missing information"] = ", ".join(
                f"{v:.2f} for {t}" for t, v in fractions
            )
        tables = {
            "Data": _data_table(about.counts),
            f"Causal effect ({self.target.scale}), with {level}": table[shown],
        }
        if printed := self.target.scale.back_name:
            back = table[self.target.scale.back_column_names]
            tables[f"{printed.capitalize()}, with {level}"] = back.set_axis(
                [printed, "lower", "upper"], axis=1
            )
        if len(self.facts.sources) > 1 and self.facts.sources[0].shares:
            shares = self._share_table().round(3) + 0.0  # no -0
            tables["Each study's share of the estimate"] = shares
        if len(self.components) > 1:
            parts = {
                name: part.table(alpha, alternative)[shown[:4]]
                for name, part in self.components.items()
            }
            tables["Components"] = pd.concat(parts, names=["component"])
            facts["Agreement test"] = str(self.agreement)
        notes = [*about.notes, *(f"Warning: {warning}" for warning in warnings)]
        words = None if self.description else self._own_words(level)
        return Printout(about.title, table, facts, tables, notes, _rewording=words)

    def _standard_errors(self, df: pd.Series) -> str:
        low, high = df.min().round(1), df.max().round(1)
        degrees = f"{low:g} to {high:g}" if high > low else f"{low:g}"
        unit = "participant" if self.description else self.facts.groups_column or "group"
        clusters = f"clustered by {unit}"
        if self.facts.grouped_by == "row":
            clusters = "with every row taken as independent"
        line = f"{self.target.cov_type}, {clusters}; t with {degrees} degrees of freedom"
        effective = f"each coefficient's effective number of {plain_names(self.facts).unit}s"
        rule = effective if self.target.df_method == "effective" else "the standard rule"
        return line if self.description else f"{line}, by {rule}"

    def _own_words(self, level: str) -> dict[str, str]:
        """Reword the keys that programs rely on, where they would be false of this fit."""
        scale, unit = self.target.scale, plain_names(self.facts).unit
        quantity, printed = quantity_words(scale, self.facts), scale.back_name or ""
        words = {"participants": f"{unit}s", "Participants": f"{unit.capitalize()}s"}
        words[printed] = quantity
        words[f"{printed.capitalize()}, with {level}"] = f"{quantity.capitalize()}, with {level}"
        effect = f"Causal effect ({scale_words(scale, self.facts)}), with {level}"
        return {**words, f"Causal effect ({scale}), with {level}": effect}
