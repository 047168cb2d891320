"""Choosing and checking models from stored folds."""
