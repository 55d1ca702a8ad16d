"""Polynomial chaos under dependent laws: orthonormal bases, fitting and fast evaluation."""
