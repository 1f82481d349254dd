"""From acados's problems to ours. `problem.py` is the way in."""
