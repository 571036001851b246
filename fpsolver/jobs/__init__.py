"""One computation from checked input to a `Result`: it calls the numerics, and has the report built."""
