"""Behind `verify`: probes, leads, a learned model, and fresh runs that correct it. Private."""
