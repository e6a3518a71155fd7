"""The entry points: they check the input, trace the problem, and return a `Solution`."""
