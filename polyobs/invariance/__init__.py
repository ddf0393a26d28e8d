"""Statements about sets: contractivity, invariant sets and invariant subspaces."""
