"""Expressions as SymPy trees that keep their floating-point meaning, and as NumPy functions."""
