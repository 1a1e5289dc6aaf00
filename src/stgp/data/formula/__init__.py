"""Formulas, read so that no text of theirs is ever run.

A saved fit carries its formula, and formulaic runs as Python whatever it parses. So the text is cut
up here, each factor has to pass an allow-list, and its syntax tree is walked without `eval`.
formulaic is given only made-up names to combine, and finished columns to encode.
"""

from stgp.data.formula.terms import Formula

__all__ = ["Formula"]
