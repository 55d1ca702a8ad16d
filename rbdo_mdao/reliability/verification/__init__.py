"""Behind `verify`: the hunt for failure regions, and the choice of an estimator. Private."""
