"""Solves the equations of an implicit step in JAX, so that it can serve as a simulator."""
