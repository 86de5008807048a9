"""Centres, scales and tails, from noisy histograms alone."""
