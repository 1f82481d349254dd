"""The solver as JAX primitives, with their batching, lowering and differentiation rules."""

from jax_diffmpc.autodiff import rules  # noqa: F401  (it registers them)
