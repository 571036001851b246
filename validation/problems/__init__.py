"""Seeded random problems whose answers are known by other means than the solver."""
