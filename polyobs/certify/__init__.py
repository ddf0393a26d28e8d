"""Designs, and the proofs of what a given policy guarantees."""
