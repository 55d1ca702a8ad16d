"""Marginals, dependence, and the map from standard normal u to physical x. Private."""
