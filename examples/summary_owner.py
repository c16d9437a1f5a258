"""
Share a summary: the owner
==========================

The team that holds an earlier trial writes a small file of aggregates. The data are simulated.

``python examples/summary_owner.py [FILE]``
"""

import argparse

from skmrt import WCLS, ExternalEffect, plotting
from skmrt.datasets import make_mrt

parser = argparse.ArgumentParser(description="Summarise a simulated trial in a file.")
parser.add_argument("file", metavar="FILE", nargs="?", default="pilot.json")
file = parser.parse_args().file

df = make_mrt(n_internal=100, n_external=400, random_state=0).frame.query("study == 0")

# The moderators are the borrower's shared moderators, under the same names.
model = WCLS("x1 + x2", controls="x3").fit(df, "y", "a", groups="user_id", p_h="p_h")
pilot = ExternalEffect.from_estimator(model, name="pilot")
print(pilot)  # all that the file will disclose
pilot.save(file)
ax = plotting.plot_forest(model)  # the coefficients that are shared
