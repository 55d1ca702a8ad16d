"""The public methods, one in each file. Private."""
