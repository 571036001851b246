"""A model as the solvers see it: a `System` of terms, inputs and readings. It knows no grid and no path."""
