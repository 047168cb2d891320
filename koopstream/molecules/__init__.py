"""Topologies, selections and the periodic box. Nothing here knows about files or lags."""
