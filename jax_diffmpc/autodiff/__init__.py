"""How JAX differentiates a solve, and the work on parameters that comes before it."""

from jax_diffmpc.autodiff import rules  # noqa: F401  (it registers them)
