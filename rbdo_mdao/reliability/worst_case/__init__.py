"""The values of intervals and of fitted parameters at which a limit state is judged."""
