"""Point out numbers that probably stand for something else: "missing", or "below the limit"."""

import numpy as np
import pandas as pd

from stgp.data.checks import describe_rows

_NINES = [999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99_999, 999_999, 9_999_999]
_CODES = np.array(
    [-99, -99.9, -99.99, *np.negative(_NINES), *_NINES, -32_768, -32_767, 32_767, 65_535]
)
_FAR = 6  # Interquartile ranges.
_FILL = 1e19  # NetCDF's and GDAL's fill values lie beyond this.


def find_codes(values: np.ndarray, usual_values: np.ndarray) -> np.ndarray:
    """Mark the values that are a common code for "missing", and lie far from the real values.

    The real values are those of `usual_values` that are not such a code.
    """
    if not (coded := _is_code(values)).any():
        return coded
    others = usual_values[~_is_code(usual_values) & np.isfinite(usual_values)]
    low, high, top = np.quantile(others, [0.25, 0.75, 1]) if len(others) else np.zeros(3)
    below = (values < low - _FAR * (high - low)) | ((values < 0) & (low >= 0))
    return coded & (below | (values > max(top, high + _FAR * (high - low))))


def describe_codes(table: pd.DataFrame, remedy: str) -> list[str]:
    """Describe each column that holds a common code for "missing", far from its other values."""
    notes = []
    for name, column in table.items():
        if column.dtype.kind not in "iuf":
            continue
        values = column.to_numpy(float, na_value=np.nan)
        if (coded := find_codes(values, values)).any():
            codes = ", ".join(f"{code:.8g}" for code in np.unique(values[coded]))
            notes.append(
                f"Column {name!r} holds {codes} in {describe_rows(table.index, coded)}, which "
                f"looks like a code for a missing value. {remedy.format(codes=codes)}"
            )
    return notes


def _is_code(values: np.ndarray) -> np.ndarray:
    listed = np.isin(values, _CODES) | np.isin(values, _CODES.astype(np.float32))
    return listed | (np.isfinite(values) & (np.abs(values) > _FILL))


def describe_limits(table: pd.DataFrame, response: str) -> list[str]:
    """Describe the readings that `read_table` marked as censored, for a model that ignores that."""
    flag = f"{response}_censored"
    if flag not in table or not (below := table[flag].isin([True]).to_numpy()).any():
        return []
    return [
        f"Column {flag!r} marks {describe_rows(table.index, below)} as detection limits, but this "
        f"model takes them for readings. Use stgp.DNNGP(censored={flag!r}), or drop that column."
    ]
