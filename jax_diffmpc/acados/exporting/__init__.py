"""From our problems to acados's: for the user in `problem.py`, and as a nominal `solver.py`."""
