"""Estimators that are updated each sample."""
