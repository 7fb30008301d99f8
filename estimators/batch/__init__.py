"""Fits to a whole record."""
