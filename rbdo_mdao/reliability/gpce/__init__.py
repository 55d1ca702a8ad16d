"""Behind GPCE: a surrogate, its training runs, and its judge. Private."""
