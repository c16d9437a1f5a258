"""
A yes/no outcome
================

Pool two trials on the relative-risk scale. The data are simulated.
"""

import numpy as np

from skmrt import EMEE, PEMEE, compare, plotting
from skmrt.datasets import make_binary_mrt
from skmrt.diagnostics import shared_effects_test

data = make_binary_mrt(random_state=0)
common = {"moderators": "x1", "controls": "x1 + x2 + x3"}
models = {
    "own trial": EMEE(**common),
    "naive pooling": EMEE(**common, pooled=True),
    "P-EMEE": PEMEE(**common, shared_moderators="x1 + x2"),
}
for model in models.values():
    model.fit(**data.arguments)

print(shared_effects_test(models["P-EMEE"], **data.arguments), end="\n\n")
print(models["P-EMEE"].summary())
print(f"\nThe true relative risks are {np.exp(data.coef).round(3)}.")
print(compare(models).filter(like="relative").round(3).to_string())
ax = plotting.plot_forest(models, "Intercept")
