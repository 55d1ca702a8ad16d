"""The OpenMDAO systems that own an analysis, and how they are found in a Problem."""
