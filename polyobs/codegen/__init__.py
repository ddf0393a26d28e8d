"""A design as C code."""
