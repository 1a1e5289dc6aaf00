"""The rural/urban model's program."""

from stgp.engine.data import VariantData
from stgp.kernels import Exponential, Kernel, StationEffect, TemporalExponential

BACKGROUND = Exponential() * TemporalExponential()
URBAN = Exponential(name="urban") * TemporalExponential(name="urban")


def program(
    data: VariantData,
    kernel: Kernel = BACKGROUND,
    urban_kernel: Kernel = URBAN,
    weight: str | None = "weight",
    count: str | None = None,
    station_effect: bool = False,
) -> None:
    """Sahu, Gelfand and Holland (2006), equations (3.1) to (3.5)."""
    # The default priors describe what a typical reading sees, whatever the columns' units.
    total = data.process("background", kernel)
    if weight is not None:
        size = data.learn("weight", lambda rows: (rows.table[weight] ** 2.0).mean())
        total += data[weight] * data.process("urban", urban_kernel, prior_scale=1 / size)
    if station_effect:
        total += data.process("station", StationEffect())
    share = (
        1.0 if count is None else data.learn("count", lambda rows: (1 / rows.table[count]).mean())
    )
    nugget = data.positive("nugget", data.scales.variance / 10 / share)
    data.observe_gaussian(total, nugget=nugget if count is None else nugget / data[count])
