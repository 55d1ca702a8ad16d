"""The design loop, free of OpenMDAO: a trust region on corrected approximations."""
