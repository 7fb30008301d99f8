"""The forms that a model takes."""
