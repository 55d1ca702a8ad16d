"""OpenMDAO models and Python functions, as functions of points. Private."""
