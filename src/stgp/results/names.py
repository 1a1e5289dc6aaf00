"""Hold sample sites of any name in a dataset, which xarray, NetCDF and ArviZ all accept."""

import json
import re
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

_SITE = "site"  # The attribute of a renamed variable that holds its site's name, as JSON.


def to_dataset(
    sites: Mapping[str, tuple[Sequence[Hashable], np.ndarray]],
    coords: Mapping[str, object],
    attrs: Mapping[str, object] | None = None,
) -> xr.Dataset:
    """Make a variable of each site's dimensions and values, under its own name if that can be.

    A slash becomes a dot, and a name that is taken, as by a dimension, gains an underscore.
    """
    axes = _rename(list(dict.fromkeys(str(d) for dims, _ in sites.values() for d in dims)), ())
    names = _rename(list(sites), {*axes.values(), *coords})
    variables = {}
    for site, (dims, values) in sites.items():
        note = {} if names[site] == site else {_SITE: json.dumps(site)}
        variables[names[site]] = xr.Variable([axes[str(dim)] for dim in dims], values, note)
    return xr.Dataset(variables, {axes.get(k, k): v for k, v in coords.items()}, attrs)


def by_site(group: xr.Dataset | xr.DataTree) -> dict[str, xr.DataArray]:
    """Return a group's variables under the names of their sites."""
    return {
        json.loads(variable.attrs[_SITE]) if _SITE in variable.attrs else str(name): variable
        for name, variable in group.data_vars.items()
    }


def _rename(names: list[str], reserved: Collection[str]) -> dict[str, str]:
    """Map names to distinct ones that can be stored. Those that need no change get none."""
    taken, result = {*reserved, *names, "", ".", ".."}, {}
    for name in names:
        new = re.sub(r"[\x00-\x1f\ud800-\udfff]", "_", name.replace("/", "."))
        if new != name or name in (*reserved, "", ".", ".."):
            while new in taken:
                new += "_"
            taken.add(new)
        result[name] = new
    return result
