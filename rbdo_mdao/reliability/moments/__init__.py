"""Means and standard deviations. Private."""
