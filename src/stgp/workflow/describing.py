"""The table of `Fit.describe`: sds, ranges, and each part's share of the variance."""

import numpy as np
import pandas as pd

from stgp.data.noise import PREFIX
from stgp.data.transforms import POWER
from stgp.engine.families import DEGREES
from stgp.engine.parts import FIXED, NOISE, SD, SLOPE_SD, SPACE_RANGE, TIME_RANGE, VARIANCE, Part
from stgp.engine.runs import Draws
from stgp.results.scores import check_level
from stgp.workflow.joined import Joined

SHARE = "share of variance"


def with_shares(parts: list[Part]) -> list[Part]:
    """Turn their variances into shares of the sum."""
    total = sum(part.quantities.get(VARIANCE, 0.0) for part in parts)
    for part in parts:
        if VARIANCE in part.quantities:
            part.quantities[SHARE] = part.quantities.pop(VARIANCE) / np.maximum(total, 1e-300)
    return [part for part in parts if part.name != FIXED or part.quantities[SHARE].max() > 1e-20]


def description(joined: Joined, posterior: Draws, chosen: np.ndarray, level: float) -> pd.DataFrame:
    check_level(level)
    draws, encoder = joined.select(posterior, chosen)[0], joined.encoder
    scale = joined.scale_label
    units = {SD: scale, SLOPE_SD: f"{scale} per unit", SPACE_RANGE: encoder.space.unit}
    units[TIME_RANGE] = "" if encoder.clock is None else encoder.clock.unit
    found = {}
    for part in with_shares(joined.form.parts(draws)):
        is_slope = part.name.partition(":")[0] in joined.slopes
        for name, values in part.quantities.items():
            quantity = SLOPE_SD if is_slope and name == SD else name
            if values.any() or quantity == SHARE:  # A station intercept has no range.
                found[part.name, quantity] = np.asarray(values), units.get(quantity, "")
    for name in encoder.noise_design.names if encoder.noise_design else ():
        if PREFIX + name in draws:
            found[NOISE, f"sd ratio for {name}"] = np.exp(draws[PREFIX + name] / 2), ""
    for name, label in {DEGREES: (NOISE, "degrees of freedom"), POWER: ("boxcox", "power")}.items():
        if name in draws:
            found[label] = draws[name], ""
    order = list(dict.fromkeys(part for part, _ in found))
    found = dict(sorted(found.items(), key=lambda item: order.index(item[0][0])))
    probabilities = [0.5, (1 - level) / 2, (1 + level) / 2]
    # A range may be infinite, so no quantile is interpolated.
    rows = [
        (*np.quantile(values, probabilities, method="nearest"), unit)
        for values, unit in found.values()
    ]
    index = pd.MultiIndex.from_tuples(list(found), names=["part", "quantity"])
    return pd.DataFrame(rows, index, ["median", "lower", "upper", "unit"])
