"""The map from a standard normal z to one variable x, with its derivatives."""
