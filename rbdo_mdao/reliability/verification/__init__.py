"""The adaptive estimator behind `verify`. Private."""
