"""How SORM and Univariate correct FORM for the shape of the limit state. Private."""
