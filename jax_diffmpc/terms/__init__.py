"""The pieces that a problem is stated with. They hold data and know nothing of the solver."""
