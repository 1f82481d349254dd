"""Outside solvers that find a solution for ours to polish and differentiate."""
