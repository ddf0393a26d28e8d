"""Bounds from a record: their proportions from its likelihood, and their scale from a linear program."""
