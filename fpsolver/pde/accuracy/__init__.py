"""Choosing the geometry, and estimating each part of the error."""
