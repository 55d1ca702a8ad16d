"""Comparisons of strategies, and the command line."""
