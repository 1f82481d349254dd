"""The figures of Frey et al., "Differentiable Nonlinear Model Predictive Control", redrawn.

Run each from the root of the repository, as in `python -m examples.paper.kink`.
"""
