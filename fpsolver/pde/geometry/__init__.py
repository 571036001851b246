"""Proposes where the nodes should go, from a cloud of particles."""
