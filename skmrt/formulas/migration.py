"""Bring the encoders in older pickles up to date."""

import re
from typing import Any

from skmrt._storage import stored
from skmrt.formulas.terms import Terms


@stored("Spline")
class Spline:
    """Holds the `state` of one ``bs`` call in such a pickle."""


def _letters(call: str) -> str:
    """Reduce a call to what its old and new spellings share: quoted names were rewritten."""
    call = re.sub(r"\bQ\((['\"])(.*?)\1\)", r"`\2`", call)
    call = re.sub(r"`([^`]*)`", lambda match: re.sub(r"\W", "_", match[1]), call)
    return re.sub(r"[\s_]", "", call)


def upgrade_encoder(old: dict[str, Any]) -> dict[str, Any]:
    """Return the state of an encoder, whichever release stored it."""
    if old.pop("released", False):  # the second release's mark on an encoder of the first
        return old | {"edition": 1}
    return _from_model_spec(old) if "spec" in old else old


def _from_model_spec(old: dict[str, Any]) -> dict[str, Any]:
    """Move what formulaic's ModelSpec had learned into the encoder's own fields."""
    terms: Terms = old["terms"]
    spec, splines = old.pop("spec"), old.pop("splines")
    del old["products"]
    learned = {} if spec is None else dict(spec.transform_state)
    learned |= {call: spline.state for call, spline in splines.items()}
    by_letters = {_letters(call): state for call, state in learned.items()}
    calls = [
        c for about in terms.factors.values() if about.expression for c in about.expression.learning
    ]
    coded = {} if spec is None else spec.encoder_state
    return old | {
        "state": {call: learned.get(call) or by_letters.get(_letters(call), {}) for call in calls},
        "categories": {
            factor: list(state["categories"])
            for factor, (_, state) in coded.items()
            if "categories" in state
        },
        "edition": 1,
    }
