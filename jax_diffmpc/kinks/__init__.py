"""Finds a model's kinks, and restates it so that the solver can choose between their pieces."""
