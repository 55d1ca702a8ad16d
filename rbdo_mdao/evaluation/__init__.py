"""The user's model as a function of points: adapters, cache and counts. Private."""
