"""What a user states, before any model is built."""
