"""Proofs by exact arithmetic: positivity, an invariant region, and global stability."""
