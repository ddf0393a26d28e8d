"""Polyhedra and subspaces: the only code that touches cdd, Qhull or HiGHS."""
