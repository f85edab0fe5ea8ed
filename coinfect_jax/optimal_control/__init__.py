"""Optimal control, and the cost-effectiveness of strategies."""
