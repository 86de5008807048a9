"""Simulated data, for the demo and for planning. No real row is read here."""
