"""The solvers that ours is compared with."""
