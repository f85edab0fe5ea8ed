"""Priors, noise, and how a run is observed."""
