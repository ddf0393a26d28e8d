"""Estimators whose intervals are computed from the data, sample by sample."""
