"""A problem as its user writes it, and its lowering into a `System`."""
