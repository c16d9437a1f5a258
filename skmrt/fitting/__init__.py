"""One analysis of one trial: its specification, its blocks of equations and its score."""
