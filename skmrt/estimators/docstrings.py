"""The docstring entries that the estimators have in common, written once."""

import inspect
import re
import textwrap
from typing import TypeVar

from skmrt.results.references import REFERENCES

T = TypeVar("T")

_ENTRIES = """\
moderators : str or list of str, default="1"
    A formula or a list of columns. The effect is linear in its terms; "1" asks for the mean effect.
shared_moderators : str or list of str, default=None
    The moderators given which the effect is alike in every study. If it is left out, every column
    of X that `fit`'s other arguments do not name is used. The terms of `moderators` always join it.
controls : str or list of str, default=None
    Terms that are known before the treatment, and only remove noise. If it is left out, every
    column of X that `fit`'s other arguments do not name is used. The moderators' terms always join
    it.
mediator : str or list of str
    A formula in what is measured after each treatment, such as ``"steps"`` or
    ``"ns(steps, df=3)"``. No control or moderator may use it.
mediator_model : str or classifier, default=None
    The model of the treatment, given the controls and the mediator. The default is a logistic
    regression on both. The controls should hold whatever the probability of treatment depends on.
cross_fit : bool, default=True
    Whether each participant is left out of the linear outcome model that serves their rows. False
    gives MRTAnalysis's estimate, which baseline controls shrink. A learner is always cross-fitted.
internal : label, default=None
    The study whose effect is the target. It may be left out when `study` is boolean or 0/1.
p_r : float, str or mapping, default=None
    The centring probability: a number, a formula in the moderators, the name of a column of
    probabilities, or a mapping by arm to numbers or columns. The default is one estimated
    constant.
p_s : float, str or mapping, default=None
    The same for equations in the shared moderators. By default it follows `p_r`.
propensity_model : str or classifier, default=None
    The model of p_h where it is not given. A classifier sees the controls and study indicators.
    The default is one constant per study, with a warning; "1" says so on purpose.
outcome_model : regressor, default=None
    A learner of the outcome from the controls, cross-fitted once per arm. The default is
    linear. For the relative risk of a 0/1 outcome it may be a classifier. Any learner sees its
    formula's encoded columns, or X's own if it starts with `skmrt.preprocessing.RawColumns`.
density_ratio_model : str or classifier, default=None
    The model that tells internal rows from external ones, given the shared moderators. The default
    is a logistic regression on their terms.
max_discrepancy : float or mapping, default=None
    How far an external study's effect may be from the internal one, as a root mean square over its
    rows, on the scale of the effect: one bound, or one for each study and summary by name.
    Intervals and tests then allow for the worst bias. ``inf`` borrows nothing. **The default, None,
    borrows in full**: the intervals then assume that the effects are exactly the same.
external_effects : ExternalEffect or list of them, default=None
    Summaries of studies whose rows are not in X.
variance_model : "auto", str or regressor, default=None
    Weights the rows by a model of their noise given the shared moderators and the study. "auto" is
    a Gamma regression on splines of them; a formula gives it other terms; a regressor is
    cross-fitted.
controls_by_study : bool, default=False
    Whether each study has its own control coefficients.
cov_type : {"jackknife", "sandwich"}, default="jackknife"
    The covariance, clustered by participant. The sandwich is too small in small trials.
df_method : {"standard", "effective"}, default="standard"
    The rule for the degrees of freedom. "standard" gives one number to the whole fit, as R does.
    "effective" limits each contrast's to the participants whom it rests on, less one. Use it where
    a moderator has a level with few people.
weights : {"optimal", "kronecker", "equal"}, default="optimal"
    How the components are combined: by matrices, by one number each, or by their mean.
reference : label, default=None
    The arm to compare against, where A is not boolean or 0..K.
missing : {"raise", "drop", "weight"}, default="raise"
    What to do with an available row that lacks a value in use. "weight" covers the outcome alone:
    each observed one is weighted by the inverse of its probability of being observed. It is not
    offered for a distal outcome.
missingness_model : str or classifier, default=None
    The model of that probability. The default is a logistic regression on the controls. The arm
    always joins it, and it is fitted within each study.
cv : int or splitter by groups, default=5
    The folds for cross-fitting. They hold whole participants and depend on their ids alone.
n_jobs : int, default=None
    The number of folds fitted at once, through joblib.
pooled : bool, default=False
    Whether to use every study as if all were one. That is biased where the studies differ in a
    moderator of the effect that `moderators` leaves out.
include_internal : bool, default=True
    False leaves out the internal component, giving the tilted external estimate alone.
gamma_zeros : dict of str to list of str, default=None
    Zeros of Γ. ``{"x2": ["x1"]}`` says that the mean of x2 does not depend on the moderator x1.
links : dict of str to {"identity", "logit", "log"}, default=None
    The link of a shared moderator's mean given R, such as ``{"smoker": "logit"}``.
"""
_PARAMETERS = {entry.split()[0]: entry.rstrip() for entry in re.split(r"\n(?=\S)", _ENTRIES)}

# Each entry of the Attributes section, under the parameter that brings it.
_ATTRIBUTES = {
    "moderators": """\
coef_, stderr_ : ndarray of shape (n_coefficients,)
    β_r and its standard errors; with several arms, arm by arm in sorted order.
cov_ : ndarray of shape (n_coefficients, n_coefficients)
    The covariance of `coef_`.
coef_names_ : ndarray of str
    The coefficients' names; with several arms, "arm:column".
df_ : float
    The degrees of freedom of intervals and tests. With ``df_method="effective"`` each has its own,
    and this is the least of the coefficients'.
effective_participants_ : ndarray of shape (n_coefficients,)
    How many equally informative participants each coefficient rests on.
influence_ : pandas.DataFrame
    One row per (study, participant), and a few for each summary. Its cross-product is `cov_`.
warnings_ : list of str
    The warnings of `fit`, which the summary repeats.""",
    "p_r": """\
outcome_means_ : pandas.Series
    Each arm's mean outcome in the internal study, weighted for the probability of treatment, the
    sample weights and missing outcomes.
shares_ : pandas.DataFrame
    By source and term, the internal study first: how far the estimate moves when that coefficient
    moves by 1 in that source. Each column adds to 1. A formula that extrapolates can give a share
    below 0.""",
    "shared_moderators": """\
shared_coef_, shared_coef_names_ : ndarray
    β_s, the effect given S, and its names, where the method fits it.""",
    "max_discrepancy": """\
borrowing_ : pandas.Series
    λ: the weight from 0 to 1 on each external source's rows. What it gave is in `shares_`.
max_bias_ : ndarray of shape (n_coefficients,)
    With `max_discrepancy`: the worst bias of each coefficient.""",
    "variance_model": """\
variance_model_ : pandas.Series or list of regressors
    With `variance_model`: the coefficients of the log of the residuals' size, or one fitted clone
    per fold.
weighting_test_ : TestResult
    With `variance_model`: the test that the weighted and unweighted fits agree.""",
    "missingness_model": """\
missingness_model_ : list of classifiers
    If a classifier was used: its fitted clones.""",
    "weights": """\
components_ : dict of str to Component
    The estimates that were combined, each with `coef_` and `stderr_`.
weights_ : dict of str to ndarray
    Matrices that sum to the identity; `coef_` sums ``weights_[k] @ components_[k].coef_``.
agreement_test_ : TestResult
    The chi-square test that the components estimate the same thing.""",
    "links": """\
gamma_ : ndarray of shape (n_moderator_columns, n_shared_columns)
    Γ: column j regresses shared column j on the moderators, on the scale of its link.""",
    "propensity_model": """\
propensity_model_ : list of classifiers
    If a classifier was used: one fitted clone per fold, or a single one if it was stacked.""",
    "outcome_model": """\
outcome_model_ : dict of arm to list of regressors
    If a regressor was given: one fitted clone per arm and fold.
folds_ : pandas.Series
    If a learner was cross-fitted: each participant's fold.""",
    "mediator_model": """\
mediator_model_ : list of classifiers
    If a classifier was used: its fitted clones.""",
    "density_ratio_model": """\
density_ratio_model_ : dict of study to list of classifiers
    If a classifier was given: its fitted clones for each external study.""",
}


def _cited(slot: re.Match[str]) -> str:
    entries = [textwrap.fill(REFERENCES[key], 96) for key in slot[2].split()]
    return textwrap.indent("\n\n".join(entries), slot[1])


def document(cls: type[T]) -> type[T]:
    """Fill in a docstring's ``{parameters}``, ``{attributes}`` and ``{references: keys}``."""
    names = inspect.signature(cls).parameters
    cls.__doc__ = re.sub(r"(?m)^( *)\{references: (.*)\}", _cited, cls.__doc__ or "")
    for slot, entries in (("{parameters}", _PARAMETERS), ("{attributes}", _ATTRIBUTES)):
        text = "\n".join(entry for name, entry in entries.items() if name in names)
        if match := re.search(rf"^( *){re.escape(slot)}", cls.__doc__ or "", re.MULTILINE):
            cls.__doc__ = match.string.replace(match[0], textwrap.indent(text, match[1]))
    return cls
