"""`ReliabilityProblem`: the user's own Problem, with reliability added. Private."""
