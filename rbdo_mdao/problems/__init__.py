"""Published benchmark problems, ready to run."""
