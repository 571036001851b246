"""The exact increment, the search for an optimum, and the paper's descents.
Nothing here reads a file or draws."""
