"""Closed forms and proofs, in exact arithmetic."""
