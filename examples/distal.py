"""
An outcome at the end of the trial
==================================

The effect of one treatment on a distal outcome, and how much of it passes through a mediator. The
data are simulated.
"""

from skmrt import DCEE, MCEE, plotting, report
from skmrt.datasets import make_distal_mrt

data = make_distal_mrt(200, random_state=0)
whole = DCEE(controls="x + z + b0").fit(**data.arguments)
parts = MCEE(mediator="m", controls="x + z + b0").fit(**data.arguments)

print(f"The true effect is {data.coef[0]:.2f}, of which {data.parts[1]:.2f} is indirect.\n")
print(report({"Whole effect": whole, "Its parts": parts}))
ax = plotting.plot_effect(MCEE("day", mediator="m", controls="x + z + b0").fit(**data.arguments))
