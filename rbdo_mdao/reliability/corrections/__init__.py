"""SORM and Univariate, which correct FORM for the shape of the limit state. Private."""
