"""The solver as JAX primitives, with their batching, lowering and differentiation rules."""
