"""Each law against each tool. A public name must be in the table, or have a reason not to be."""

import inspect
import itertools
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator

import skmrt
from skmrt import diagnostics
from tests.laws import tools
from tests.laws.case import PLAIN
from tests.laws.figures import differences, flatten
from tests.laws.laws import EXEMPT, FAULTS, LAWS, NUISANCES, timed
from tests.laws.tools import MODELS, NO_LAW, TOOLS

pytestmark = pytest.mark.filterwarnings("ignore::skmrt.exceptions.SkmrtWarning")


def exemptions(law, tool, model):
    own = [exemption for exemption in EXEMPT if re.fullmatch(exemption.law, law)]
    return [exemption for exemption in own if re.search(exemption.subjects, f"{tool}: {model}")]


def is_wholly_exempt(*cell):
    return any(not (exemption.figures or exemption.refusal) for exemption in exemptions(*cell))


CELLS = [
    (law, tool, model)
    for tool in TOOLS
    for model in TOOLS[tool].models
    for law in LAWS
    if LAWS[law].concerns(TOOLS[tool], MODELS[model]) and not is_wholly_exempt(law, tool, model)
]


@cache
def run(tool, model, case):
    return TOOLS[tool].run(MODELS[model], case)


@cache
def figures(tool, model, case):
    unit = case.unit if MODELS[model].has_units else 1
    return flatten(tool, run(tool, model, case)[1], unit)


@pytest.mark.parametrize(("law", "tool", "model"), CELLS)
def test_a_law(law, tool, model):
    exempt, cases = exemptions(law, tool, model), LAWS[law]
    if refusals := [exemption.refusal for exemption in exempt if exemption.refusal]:
        with pytest.raises(ValueError, match=refusals[0]):
            figures(tool, model, cases.after)
        return
    before, after = (figures(tool, model, case) for case in (cases.before, cases.after))
    assert any(before.values())
    assert not differences(before, after, exempt)


@pytest.mark.parametrize("name", NUISANCES)
def test_a_nuisance_changes_only_its_own_term_of_the_score(name):
    """The score is then a sum, so a change in one gains the same whatever the other is."""
    model, choices = replace(MODELS[name], knows_p_h=False), NUISANCES[name]
    arguments = model.arguments(PLAIN)

    @cache
    def score(*changed):
        chosen = {nuisance: both[nuisance in changed] for nuisance, both in choices.items()}
        return model.estimator(PLAIN).set_params(**chosen).fit(**arguments).score(**arguments)

    for one, other in itertools.combinations(choices, 2):
        gain = score(one) - score()
        assert abs(gain) > 1e-5, one
        assert_allclose(
            score(one, other) - score(other), gain, atol=1e-9, err_msg=f"{one}, {other}"
        )


@pytest.mark.parametrize("p_r", [0.2, 0.8])
def test_a_plan_does_not_follow_the_centring_of_a_summary(p_r):
    def widths(case):
        return [tools.plan(MODELS["WCLS"], case, p)[1]["width.alone"] for p in (0.5, p_r)]

    # With a constant p_h and no control, the centring moves no estimate even by chance.
    assert_allclose(*widths(replace(PLAIN.having(p=0.5), controls="1")), rtol=1e-6)
    # 24 participants give a standard deviation to 10%, and the centring itself is worth 25%.
    assert_allclose(*widths(PLAIN), rtol=0.1)


@pytest.mark.parametrize("kind", FAULTS)
@pytest.mark.parametrize("zone", ["days", "Asia/Tokyo"])
def test_a_fault_that_is_commoner_is_still_flagged(kind, zone):
    case = PLAIN if zone == "days" else timed(zone)
    chance = np.random.default_rng(0).random(len(case.X))
    for share in (0.08, 0.12, 0.3, 0.7, 1):
        broken = replace(case, X=FAULTS[kind](case.X, chance < share))
        found = diagnostics.describe_trial(**tools.roles(MODELS["WCLS"], broken), covariates="w")
        assert kind in set(found.flags["kind"]), share


def public(module=skmrt):
    """Return every object in the `__all__` of skmrt and of its public modules, by name."""
    found = {}
    for name in module.__all__:
        value = getattr(module, name)
        found |= public(value) if inspect.ismodule(value) else {name: value}
    return {n: v for n, v in found.items() if not (inspect.isclass(v) and issubclass(v, Exception))}


def test_every_public_name_is_in_the_table_or_has_a_reason():
    covered = {name for tool in TOOLS.values() for name in tool.covers.split()}
    excused = {name for names in NO_LAW for name in names.split()}
    lacking, seen = set(public()) - covered, set(public())
    for name, tool in TOOLS.items():
        offered, used = set(), set(covered)
        for model in tool.models:
            made, read = run(name, model, PLAIN)
            parts = [made, *getattr(made, "components_", {}).values()]
            parts += tools.attributes(made, "agreement_test_", "weighting_test_").values()
            names = {name for part in parts for name in dir(part) if not name.startswith("_")}
            offered |= names - {*dir(BaseEstimator), *getattr(made, "get_params", dict)()}
            used |= {name for figure in read for name in figure.split(".")}
        lacking, seen = lacking | (offered - used), seen | offered
    assert not sorted(lacking - excused)
    assert not excused - seen, "these are no longer public"


def test_the_table_says_which_tools_take_weights_and_time():
    for tool in TOOLS.values():
        functions = [public()[name] for name in tool.covers.split() if name in public()]
        parameters = {name for f in functions for name in inspect.signature(f).parameters}
        assert tool.takes_time == ("time" in parameters)
        assert tool.takes_weights or "sample_weight" not in parameters


def test_each_exemption_has_a_reason_and_a_place():
    subjects = [(tool, model) for tool in TOOLS for model in TOOLS[tool].models]
    placed = {e for law in LAWS for subject in subjects for e in exemptions(law, *subject)}
    assert placed == set(EXEMPT)
    assert all(exemption.reason for exemption in EXEMPT)
