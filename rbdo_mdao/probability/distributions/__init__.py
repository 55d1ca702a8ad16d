"""The law of one variable, as a user declares it."""
