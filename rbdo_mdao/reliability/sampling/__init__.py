"""The sampling methods. Private."""
