"""A surrogate of the model, its training runs, and its judge. Private."""
