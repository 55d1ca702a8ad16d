"""The estimators that sample, on a true limit state or a surrogate of one. Private."""
