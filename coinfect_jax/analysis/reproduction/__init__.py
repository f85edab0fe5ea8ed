"""Reproduction numbers, and the disease-free equilibrium at which they are taken."""
