"""The combination of any estimators of one target."""

import copy
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import pandas as pd
from sklearn import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from skmrt._messages import add_to_logs, listing, logged_warnings
from skmrt._wrappers import is_estimator, unwrap
from skmrt.estimators.base import EffectEstimator
from skmrt.estimators.docstrings import document
from skmrt.estimators.members import fit_wrapped, innermost, score_terms, through_steps
from skmrt.fitting.specification import check_options
from skmrt.inputs.table import Table
from skmrt.inputs.user_data import UserData
from skmrt.results.joining import BOUNDED, combine_results
from skmrt.results.reporting import result_of


@document
class MetaEstimator(EffectEstimator):
    """Combine several estimators of one effect, allowing for the data that they share.

    Members must have the same outcome, scale, moderators, internal study and `cov_type`. The
    result is right only if every member is, which `agreement_test_` puts to the test. So a
    member with `max_discrepancy`, which allows a bias, is refused.

    Parameters
    ----------
    estimators : list of (str, estimator)
        The members, as in ``VotingRegressor``: nested parameters are ``name__parameter``, and a
        member may be set to "drop". One wrapped in ``FrozenEstimator`` is not refitted. A search
        or a pipeline that ends in an estimator is handed `fit`'s arguments, with or without
        metadata routing. Pipelines must change the moderators and the outcome alike.
    weights : {"optimal", "kronecker", "equal"}, default="optimal"
        How the members are combined: by matrices, by one number each, or by their mean.
    df_method : {"standard", "effective"}, default="standard"
        The rule for the degrees of freedom, as for `WCLS`. "effective" is handed on to the members,
        and is also used if any member asks for it.

    Attributes
    ----------
    coef_, stderr_, cov_, coef_names_, df_, influence_, warnings_
        As for `WCLS`.
    effective_participants_, outcome_means_
        The same, from the internal study's rows.
    shares_
        The same, through the members' weights.
    components_, weights_, agreement_test_
        As for `PETWCLS`, under the members' names.
    estimators_ : list of estimators
        The fitted members.
    named_estimators_ : sklearn.utils.Bunch
        The same, by name.

    Notes
    -----
    Section 4.2 and theorem 3 of Huch et al., under the assumptions of every member. With Λ the
    inverse of the members' joint covariance, in blocks by member::

        β_r = (Σ_jk Λ_jk)⁻¹ Σ_jk Λ_jk β_rk

    ``combine`` in equations/combine.py computes that as a regression on the members' differences,
    which also serves where the covariance is singular. Kronecker weights are from web appendix B.

    References
    ----------
    {references: huch2025}

    Examples
    --------
    >>> from skmrt import PWCLS, WCLS, MetaEstimator
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0)
    >>> model = MetaEstimator([("own", WCLS("x1")), ("borrowed", PWCLS("x1", "x1 + x2"))])
    >>> model.fit(**data.arguments).coef_.round(1)
    array([-1.4,  3.5])
    """

    estimators_: list[Any]
    _names: Mapping[str, str] = MappingProxyType({})  # of the columns that `fit`'s arguments named

    df_method = "standard"  # for pickles that are older than it

    def __init__(
        self,
        estimators: Sequence[tuple[str, Any]],
        weights: str = "optimal",
        *,
        df_method: str = "standard",
    ) -> None:
        self.estimators = estimators
        self.weights = weights
        self.df_method = df_method

    @classmethod
    def from_fitted(
        cls,
        estimators: Sequence[tuple[str, Any]] | Mapping[str, Any],
        weights: str = "optimal",
        *,
        df_method: str = "standard",
    ) -> Self:
        """Combine estimators that are fitted already, with no refit.

        Parameters
        ----------
        estimators : list of (str, estimator), or dict
            The fitted members, or searches and pipelines of them. Their participants
            are matched by study and id.
        weights : {"optimal", "kronecker", "equal"}, default="optimal"
            How they are combined.
        df_method : {"standard", "effective"}, default="standard"
            "effective" needs a member that was fitted so. With one, it is used in any case.

        Returns
        -------
        MetaEstimator
            A fitted estimator.
        """
        pairs = list(estimators.items()) if isinstance(estimators, Mapping) else estimators
        meta = cls(pairs, weights, df_method=df_method)
        members = {name: _as_fitted(name, member) for name, member in meta._members().items()}
        with logged_warnings() as log:
            state = meta._combine(members)
        first = vars(unwrap(next(iter(members.values()))))
        inputs = ("_columns_in", "n_features_in_", "feature_names_in_")
        state |= {name: first[name] for name in inputs if name in first}
        return meta._keep(state, log)

    def _pairs(self) -> list[tuple[str, Any]]:
        """Return `estimators`, or nothing if it is malformed: `get_params` must still work."""
        pairs = self.estimators
        is_list = isinstance(pairs, list | tuple)
        if is_list and all(
            isinstance(p, list | tuple) and len(p) == 2 and isinstance(p[0], str) for p in pairs
        ):
            return list(pairs)
        return []

    def _members(self) -> dict[str, Any]:
        check_options({"weights": self.weights, "df_method": self.df_method})
        pairs = self._pairs()
        members = {name: member for name, member in pairs if member != "drop"}
        if not members:
            raise ValueError(
                f"estimators={self.estimators!r} has no members. Give a list of (name, estimator) "
                "pairs, such as [('own', WCLS()), ('borrowed', PWCLS())]."
            )
        names = [name for name, _ in pairs]
        reserved = self.get_params(deep=False)
        if wrong := [n for n in names if names.count(n) > 1 or "__" in n or n in reserved]:
            raise ValueError(
                f"estimators has the name {wrong[0]!r}. Names must be unique, hold no '__', and "
                f"differ from {listing(reserved)}."
            )
        for name, member in members.items():
            if not isinstance(inner := innermost(member), EffectEstimator):
                raise TypeError(
                    f"The member {name!r} is {inner!r}, not an instance of a skmrt estimator, nor "
                    "a search or a pipeline that ends in one."
                )
            if getattr(inner, "max_discrepancy", None) is not None:
                raise ValueError(BOUNDED.format(name))
        return members

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters; with `deep`, each member and its parameters too."""
        params = super().get_params(deep=False)
        for name, member in self._pairs() if deep else []:
            params[name] = member
            if is_estimator(member):
                params |= {f"{name}__{key}": value for key, value in member.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, members by their names, and members' parameters as ``name__key``."""
        self.estimators = params.pop("estimators", self.estimators)
        pairs = self._pairs()
        if any(name in params for name, _ in pairs):
            self.estimators = [(name, params.pop(name, member)) for name, member in pairs]
        return super().set_params(**params)

    def _fitted_state(self, data: UserData) -> dict[str, Any]:
        members = {}
        for name, member in self._members().items():
            if isinstance(member, FrozenEstimator):
                members[name] = _as_fitted(name, member)
                continue
            member = clone(member)
            if self.df_method == "effective":
                innermost(member).df_method = "effective"
            is_wrapped = innermost(member) is not member
            members[name] = (
                fit_wrapped(member, data) if is_wrapped else member._fit_with_others(data)
            )
        names = {role: value for role, value in data.arguments.items() if isinstance(value, str)}
        return {**self._combine(members), "_names": names}

    def _combine(self, members: Mapping[str, Any]) -> dict[str, Any]:
        add_to_logs(
            [warning for member in members.values() for warning in unwrap(member).warnings_]
        )
        results = {name: result_of(member) for name, member in members.items()}
        fitted = {"estimators_": list(members.values()), "named_estimators_": Bunch(**members)}
        result = combine_results(results, self.weights)
        if self.df_method == "effective" and result.target.df_method != "effective":
            raise ValueError(
                "df_method='effective' needs to know who carries each contrast, which a member "
                "keeps only if it was fitted with df_method='effective'. Fit the members so."
            )
        result.warn_of_few_people()
        return {"_result": result, **fitted}

    def _new_rows(self, X: Any) -> Table:
        """Run a member's pipeline, if the moderators are not those of X as it stands."""
        result, table = self._fitted(), self._table(X)
        if result.changed_moderators or not set(result.target.domain) <= set(table.names):
            return through_steps(self.estimators_[0], table)
        return table

    def _score_terms(self, table: Table, y: Any, arguments: Mapping[str, Any]) -> dict[str, float]:
        given = {role: self._names.get(role) if v is None else v for role, v in arguments.items()}
        terms = [score_terms(member, table, {"y": y, **given}) for member in self.estimators_]
        return pd.DataFrame(terms).fillna(0).mean().to_dict()

    def _sk_visual_block_(self) -> Any:
        """Show the members side by side in a notebook, as ``VotingRegressor`` does."""
        from sklearn.ensemble import VotingRegressor  # slow to import, and needed here alone

        return VotingRegressor(self._pairs() or [("estimators", "drop")])._sk_visual_block_()


def _as_fitted(name: str, member: Any) -> Any:
    """Return a copy, which a later refit of the user's object leaves alone."""
    inner = member.estimator if isinstance(member, FrozenEstimator) else member
    check_is_fitted(
        unwrap(inner),
        msg=f"The member {name.replace('%', '%%')!r}, a %(name)s, is not fitted. Fit it first.",
    )
    return copy.copy(inner) if unwrap(inner) is inner else copy.deepcopy(inner)
