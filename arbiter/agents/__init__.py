"""Agents, the functions that produce a run's output: their types, and the built-in ones."""
