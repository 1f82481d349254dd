"""Rewrites what a CasADi model calls, such as interpolants and MX Functions, in scalar SX."""

from jax_diffmpc.inlining.entry import call_model, inline_calls

__all__ = ["call_model", "inline_calls"]
