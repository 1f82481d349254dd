"""Speed and convergence, measured against other solvers in the same run."""
