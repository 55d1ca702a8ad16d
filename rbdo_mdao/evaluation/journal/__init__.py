"""Keeping runs in a file, and replaying them. Private."""
