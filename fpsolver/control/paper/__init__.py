"""The exact increment of the cost, and the law-feedback descent that rests on it (arXiv 2405.07676)."""
