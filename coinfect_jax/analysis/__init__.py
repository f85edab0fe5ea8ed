"""Threshold analysis: reproduction numbers, equilibria and closed forms."""
