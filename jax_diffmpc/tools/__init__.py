"""Aids for users that the solver does not depend on."""
