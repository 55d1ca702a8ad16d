"""Learning a limit state from all runs so far, and placing the next ones. Private."""
