"""From design points to first-order estimates, of one limit state or many. Private."""
