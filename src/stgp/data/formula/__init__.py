"""Parse formulas without ever running their text as code.

A saved fit carries its formula, and formulaic would run parts of it as Python. So the text is split
here, each factor has to pass an allow-list, and its syntax tree is walked without `eval`. formulaic
is given only placeholder names to combine, and finished columns to encode.

In this package a "factor" is, as in formulaic, any operand of a term, such as `np.log(x)`.
"""

from stgp.data.formula.terms import Formula

__all__ = ["Formula"]
