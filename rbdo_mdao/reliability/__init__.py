"""From a limit state to an estimate of its probability. Private."""
