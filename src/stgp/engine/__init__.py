"""From a program's terms to a posterior and its predictions, once for all models.

A *program* is a function of a `VariantData`, and is run in several ways. The *survey* runs it once
with the training table, to find what it is made of. A *trace* finds what each of its results
depends on, and a *probe* checks that it treats the rows one by one. Sampling turns it into a log
density, and a *replay* runs it with one posterior draw's values.

Each of its Gaussian processes either goes to a solver, or becomes *finite effects*: one value at
each station or at each time, which are integrated out like the coefficients.
"""
