"""Tables that are meant to be read."""

import pandas as pd


class WholeTable(pd.DataFrame):
    """A table that prints all its rows and columns, however narrow the terminal is.

    Whatever is selected or computed from it is a plain DataFrame.
    """

    def __repr__(self) -> str:
        return self.to_string(float_format=plain_number)


def plain_number(value: float) -> str:
    """Give three digits, and no exponent to a range of some thousands."""
    return f"{float(f'{value:.3g}'):,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
