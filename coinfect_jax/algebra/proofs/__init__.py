"""The theorems of a modelling paper, at a model's parameter values.

Each rests on those before it, and its file begins with the method.

1. `positivity`: no compartment turns negative.
2. `boundedness`: an invariant region attracts every solution. `drift` gives its inequalities.
3. `disease_free`: infection dies out, by `elimination`, and the uninfected then settle.
4. `volterra`: the endemic equilibrium attracts, if the equations have `volterra_form`'s form.

A proof decides nothing in floating point. `equations` multiplies the model out into `terms`, whose
coefficients are `exact`. `region` bounds such terms, and `linear` shows that a linear system decays.
A refutation comes from the numerical analyses, through `witnesses`.
"""
