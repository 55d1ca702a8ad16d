"""Distributions fitted to measurements, with the uncertainty of their parameters."""
