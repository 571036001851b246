"""The analyses: each turns one grid into the values of all readings, and knows nothing of refinement."""
