"""Closed forms, from SymPy."""
