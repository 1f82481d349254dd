"""From a JAX program to a native kernel: one primitive, with its batching and lowering."""
