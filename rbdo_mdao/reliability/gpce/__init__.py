"""The GPCE method: a surrogate, its training runs, and the estimates on it. Private."""
