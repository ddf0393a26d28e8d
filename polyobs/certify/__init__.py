"""Designs, the bounds of a given policy, and the floors that no estimator can beat."""
