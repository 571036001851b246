"""Many searches at once, on local processes or on a cluster."""
