"""Correlations, copulas, fields and tables of samples."""
