"""Umbrella windows, replica exchange and other runs in several ensembles: MBAR and TRAM."""
