"""`verify`: the probabilities of a Problem, measured on the true model. Private."""
