"""The estimators behind the sampling methods. Private."""
