"""The records that a user reads."""
