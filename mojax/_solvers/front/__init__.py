"""`pareto_front`: find the ends, sample the front between them, and space the points."""
