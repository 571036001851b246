"""Carrying a field through time, or to its limit."""
