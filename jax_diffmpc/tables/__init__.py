"""Interpolation on grids, by B-splines that are evaluated in jax.numpy."""
