"""Compiled loops for koopstream: arrays in, arrays out. Nothing here is public.

Importing a kernel module imports Numba, so callers import them where they are first needed.
"""
