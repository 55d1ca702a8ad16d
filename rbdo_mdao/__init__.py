"""Reliability-based design optimization for OpenMDAO models."""
