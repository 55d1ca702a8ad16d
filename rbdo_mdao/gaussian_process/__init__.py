"""Gaussian process regression on values and gradients. Private."""
