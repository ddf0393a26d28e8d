"""Invariant, controllable and reachable sets, and invariant subspaces."""
