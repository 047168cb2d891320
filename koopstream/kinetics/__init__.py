"""Choosing among models, judging what the data resolves, and the rates between metastable sets."""
