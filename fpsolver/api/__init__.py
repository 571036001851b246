"""The public functions: they check their input, call the numerics and build the report."""
