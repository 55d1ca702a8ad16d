"""The sequential strategies, as OpenMDAO drivers on one outer loop. Private."""
