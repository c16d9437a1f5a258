"""
Share a summary: the borrower
=============================

A new trial borrows from the file that the owner's script wrote. The data are simulated.

``python examples/summary_borrower.py [FILE]``
"""

import argparse

from skmrt import PWCLS, WCLS, ExternalEffect, diagnostics, plotting
from skmrt.datasets import make_mrt

parser = argparse.ArgumentParser(description="Borrow from the file of summary_owner.py.")
parser.add_argument("file", metavar="FILE", nargs="?", default="pilot.json")
pilot = ExternalEffect.load(parser.parse_args().file)

df = make_mrt(n_internal=100, n_external=400, random_state=0).frame.query("study == 1")
arguments = {"X": df, "y": "y", "A": "a", "groups": "user_id", "p_h": "p_h"}

own = WCLS("x1", controls="x2 + x3").fit(**arguments)
pooled = PWCLS("x1", "x1 + x2", controls="x3", external_effects=pilot, max_discrepancy=1)
print(pooled.fit(**arguments).summary())
print(diagnostics.shared_effects_test(pooled, **arguments))
ax = plotting.plot_forest({"own trial": own, "with the pilot": pooled}, "x1")
