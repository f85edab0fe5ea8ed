"""Figures, LaTeX and printed text. A result's own `plot` imports this part when it is called."""
