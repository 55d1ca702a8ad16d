"""Running a model on workers. Private."""
