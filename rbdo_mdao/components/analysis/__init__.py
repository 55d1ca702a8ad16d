"""Those statements bound to a model, and answered at each design."""
