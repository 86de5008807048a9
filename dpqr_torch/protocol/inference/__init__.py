"""Debiased estimates, their standard errors and the simultaneous band: the paper's Algorithms 3 to 5."""
