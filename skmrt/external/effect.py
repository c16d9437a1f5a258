"""Another study's effect, as aggregates that can be shared where its rows cannot."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skmrt._messages import listing, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt._wrappers import unwrap
from skmrt.exceptions import DisclosureWarning, SkmrtWarning
from skmrt.external.file import (
    FIELDS,
    NOISE_FACTOR,
    check_fields,
    read_file,
    write_file,
)
from skmrt.external.published import USUAL_CONFIDENCE, read_table
from skmrt.formulas.portable import category_names, require_portable
from skmrt.inference.printout import Printable, Printout
from skmrt.inference.scales import DIFFERENCE
from skmrt.inputs.pipelines import preparation_of

_FEWEST_PARTICIPANTS = 5
_INTERCEPT = re.compile(r"(^|:)(Intercept|\(Intercept\))$")


@stored("ExternalEffect")
class ExternalEffect(Printable):
    """Hold another trial's estimates, so that you can borrow from it without its rows.

    Make one with `from_estimator`, `from_table` or `load`, and pass it to `PWCLS` or `PEMEE` as
    `external_effects`. It holds aggregates alone, and printing it shows all that its file holds.

    Attributes
    ----------
    name : str
        The study's name in `borrowing_`, `max_discrepancy` and the summary.
    scale : {"difference", "log relative risk"}
        The scale of the coefficients.
    n_participants, n_rows : int
        The size of the study.
    coef, stderr : pandas.Series
        The coefficients and their standard errors, by name.
    cov : pandas.DataFrame or None
        Their covariance; None where the internal study is to supply the correlation.

    Examples
    --------
    >>> from skmrt import PWCLS, WCLS, ExternalEffect
    >>> from skmrt.datasets import make_mrt
    >>> theirs, ours = (make_mrt(n, 0, random_state=n).arguments for n in (400, 100))
    >>> pilot = ExternalEffect.from_estimator(WCLS("x1 + x2").fit(**theirs), "pilot")
    >>> model = PWCLS("x1", "x1 + x2", external_effects=pilot).fit(**ours)
    >>> model.borrowing_.to_dict()
    {'pilot': 1.0}
    """

    _fields: dict[str, Any]

    def __init__(self) -> None:
        raise TypeError("Use ExternalEffect.from_estimator, from_table or load to make one.")

    @classmethod
    def _of(cls, fields: Mapping[str, Any]) -> Self:
        effect = object.__new__(cls)
        effect._fields = check_fields({**dict.fromkeys(FIELDS), **fields})
        return effect

    @classmethod
    def from_estimator(cls, fitted: Any, name: str) -> Self:
        """Summarise a fit, for another team to borrow from.

        Parameters
        ----------
        fitted : WCLS or EMEE, or pooled imputations of one
            A fitted estimator whose moderators are the borrower's shared moderators.
        name : str
            A name for the study.

        Returns
        -------
        ExternalEffect
            The summary. A `DisclosureWarning` names any column that rests on fewer than five
            participants.
        """
        model = unwrap(fitted)
        kind = type(model).__name__
        result: Any = getattr(model, "_result", None)
        if getattr(result, "information", None) is None:
            if not hasattr(model, "pooled"):
                raise TypeError(
                    f"fitted is a {kind}, but a summary is of one study's own effect. Fit WCLS or "
                    "EMEE with the borrower's shared moderators as `moderators`, or pool such fits."
                )
            why = "is not fitted" if result is None else "was pickled before fits kept enough"
            raise ValueError(f"The {kind} {why}. Refit it with `fit`, then call from_estimator.")
        target, information = result.target, result.information
        require_portable(target.moderators)
        in_use = {*target.moderators.terms.variables}
        in_use |= {target.outcome} & {*result.facts.taken_from_x}
        prepared = preparation_of(fitted, model._columns_in, in_use)
        # Pooled imputations have no pipeline, and recorded those of their fits.
        recorded = [name for name in result.facts.preparation.changes if name in in_use]
        if changed := [*prepared.changes, *recorded]:
            warn(
                f"A pipeline transformed {listing(changed)} before the fit, and a summary does not "
                "record that. A borrower would take its coefficients to be in the data's own "
                "units. Fit with a pipeline that passes those columns through.",
                SkmrtWarning,
            )
        if len(target.sums) <= len(model.coef_):
            raise ValueError(
                f"The fit has {len(target.sums)} participants for {len(model.coef_)} coefficients, "
                "too few to estimate their covariance. Use fewer moderators."
            )
        if few := [c for c, n in information.support.items() if n < _FEWEST_PARTICIPANTS]:
            warn(
                f"In the summary, {listing(few)} rests on fewer than {_FEWEST_PARTICIPANTS} "
                "participants, so its aggregates may disclose something about them. Merge rare "
                "levels before sharing it.",
                DisclosureWarning,
            )
        columns, plain = target.moderators.names, category_names(target.moderators)
        for factor, column in plain.items():
            columns = tuple(c.replace(f"{factor}[", f"{column}[") for c in columns)
        categories = target.moderators.categories
        return cls._of(
            {
                "name": name,
                "scale": target.scale.name,
                "outcome": target.outcome,
                "n_participants": len(target.sums),
                "n_rows": int(target.sums[:, 0].sum()),
                "arms": list(map(str, target.arms)),
                "columns": list(target.names(columns)),
                "levels": {c: list(map(str, categories[f])) for f, c in plain.items()},
                "coef": result.inference.coef,
                "cov": result.inference.root.T @ result.inference.root,
                "H": information.H,
                "M": information.M,
                NOISE_FACTOR: information.noise_factor,
            }
        )

    @classmethod
    def from_table(
        cls,
        coef: Mapping[str, float],
        *,
        name: str,
        n_participants: int,
        n_rows: int,
        stderr: Mapping[str, float] | None = None,
        correlation: Any = None,
        cov: Any = None,
        scale: str = DIFFERENCE.name,
        levels: Mapping[str, Sequence[Any]] | None = None,
        conf_int: Mapping[str, Sequence[float]] | pd.DataFrame | None = None,
        confidence: float = USUAL_CONFIDENCE,
    ) -> Self:
        """Type in a published table.

        Parameters
        ----------
        coef : mapping of str to float
            The coefficients of the effect, named as by skmrt or by R: ``"Intercept"`` or
            ``"(Intercept)"``, ``"location[T.work]"`` or ``"locationwork"``. With three or more
            arms, each name starts with ``"arm:"``.
        name : str
            A name for the study.
        n_participants, n_rows : int
            Its participants, and roughly its number of available decision points in all.
        stderr : mapping of str to float, optional
            The standard errors.
        correlation : matrix or "internal", optional
            Needed with `stderr` or `conf_int` where there are several coefficients. "internal"
            assumes the correlation that the same coefficients have in the internal study.
        cov : matrix, optional
            The covariance, in place of `stderr`: in the order of `coef`, or a frame by name.
        scale : {"difference", "log relative risk", "relative risk"}, default="difference"
            The scale of the coefficients. "relative risk" takes ratios, with `conf_int`, and keeps
            their logs.
        levels : mapping of str to list, optional
            Every level that a category had in that study. It is needed only where the names
            leave the reference level in doubt.
        conf_int : mapping of str to (float, float), optional
            The lower and upper limits, in place of `stderr`. They are read as normal intervals.
        confidence : float, default=0.95
            The level of `conf_int`.

        Returns
        -------
        ExternalEffect
            The summary.
        """
        if levels is not None and not (
            isinstance(levels, Mapping) and all(map(pd.api.types.is_list_like, levels.values()))
        ):
            raise TypeError(
                f"levels={levels!r} is not valid. Write it like {{'location': ['home', 'work']}}."
            )
        return cls._of(
            {
                "name": name,
                "n_participants": n_participants,
                "n_rows": n_rows,
                "levels": {column: list(map(str, own)) for column, own in (levels or {}).items()},
                **read_table(coef, stderr, correlation, cov, conf_int, confidence, scale),
            }
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` wrote. Nothing in it is evaluated.

        Parameters
        ----------
        path : str or path
            The JSON file.

        Returns
        -------
        ExternalEffect
            The summary.
        """
        return cls._of(read_file(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file, replacing any that is there all at once.

        Parameters
        ----------
        path : str or path
            Where to write.
        """
        write_file(self._fields, path)

    @property
    def name(self) -> str:
        """The study's name."""
        return self._fields["name"]

    @property
    def scale(self) -> str:
        """The scale of the coefficients."""
        return self._fields["scale"]

    @property
    def n_participants(self) -> int:
        """The study's number of participants."""
        return self._fields["n_participants"]

    @property
    def n_rows(self) -> int:
        """The study's number of rows."""
        return self._fields["n_rows"]

    @property
    def coef(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(self._fields["coef"], pd.Index(self._fields["columns"], name="term"))

    @property
    def stderr(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(
            self._fields["stderr"] or np.sqrt(np.diag(self._fields["cov"])), self.coef.index
        )

    @property
    def cov(self) -> pd.DataFrame | None:
        """The covariance, if it is stated."""
        return self._fields["cov"] and self._frame(self._fields["cov"])

    def _frame(self, matrix: Any) -> pd.DataFrame:
        return pd.DataFrame(matrix, self.coef.index, self._fields["columns"])

    @property
    def _sums(self) -> tuple[Array, Array] | None:
        """H, and each arm's M. A published table has neither."""
        H, M = self._fields["H"], self._fields["M"]
        return None if H is None else (np.array(H), np.array(M))

    @property
    def _is_intercept(self) -> Array:
        return np.array([bool(_INTERCEPT.search(column)) for column in self._fields["columns"]])

    def _shifted(self, shift: float) -> Self:
        """Add a constant to the effect in every arm."""
        if not self._is_intercept.any():
            raise ValueError(
                f"The summary {self.name!r} has no Intercept, so its effect cannot be shifted by a "
                "constant. Use a summary that has one, or skmrt.diagnostics.breakdown."
            )
        return self._of({**self._fields, "coef": self.coef + shift * self._is_intercept})

    @property
    def _figures(self) -> Array:
        """The coefficients and standard errors, in an order that ignores their names."""
        stderr = self._fields["stderr"] or np.sqrt(np.diag(self._fields["cov"]))
        return np.sort([self._fields["coef"], stderr])

    def _repeats(self, other: "ExternalEffect") -> bool:
        """Tell whether two summaries hold the same figures, under whatever names."""
        if self.n_participants != other.n_participants:
            return False
        ours, theirs = self._figures, other._figures
        return ours.shape == theirs.shape and bool((abs(ours - theirs) <= 1e-9 * abs(ours)).all())

    def _printout(self) -> Printout:
        fields = self._fields
        facts = {
            "Scale": self.scale,
            "Outcome": fields["outcome"],
            "Participants": f"{self.n_participants:,}",
            "Rows": f"{self.n_rows:,}",
            "Arms": fields["arms"] and listing(fields["arms"], len(fields["arms"])),
            **{f"Levels of {c}": listing(own, len(own)) for c, own in fields["levels"].items()},
            "Noise factor": fields.get(NOISE_FACTOR) and f"{fields[NOISE_FACTOR]:.6g}",
            "Correlation": None if fields["cov"] else "that of the internal study",
        }
        table = pd.DataFrame({"estimate": self.coef, "stderr": self.stderr})
        matrices = {
            "Covariance": fields["cov"],
            "H, the weighted sums of the columns' products": fields["H"],
        }
        for arm, matrix in zip((fields["arms"] or [])[1:], fields["M"] or [], strict=False):
            matrices[f"M of arm {arm!r}, the same with squared weights"] = matrix
        # Under other names, since a printout rounds an estimate to its standard error.
        disclosed = table.set_axis(["coefficient", "its standard error"], axis=1)
        tables = {
            "Coefficients": disclosed,
            **{n: self._frame(m) for n, m in matrices.items() if m},
        }
        note = "The file holds these figures, unrounded, and nothing else about the study."
        shown = {name: text for name, text in facts.items() if text}
        return Printout(f"ExternalEffect {self.name!r}", table, shown, tables, [note])

    def __repr__(self) -> str:
        return f"ExternalEffect({self.name!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ExternalEffect) and self._fields == other._fields

    def __hash__(self) -> int:
        return hash(self.name)


def read_effects(value: Any) -> tuple[ExternalEffect, ...]:
    """Read the parameter `external_effects`."""
    effects = () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
    for j, effect in enumerate(effects):
        if not isinstance(effect, ExternalEffect):
            raise TypeError(
                f"external_effects holds a {type(effect).__name__}, not an ExternalEffect. Make "
                "one with ExternalEffect.load, from_estimator or from_table."
            )
        for earlier in effects[:j]:
            if effect._repeats(earlier):
                raise ValueError(
                    f"external_effects holds the same summary twice, as {earlier.name!r} and "
                    f"{effect.name!r}, which would count its participants twice. Remove one."
                )
            if effect.name == earlier.name:
                raise ValueError(
                    f"external_effects has two summaries named {effect.name!r}. Give each its own "
                    "name."
                )
    return effects
