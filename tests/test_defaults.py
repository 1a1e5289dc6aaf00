"""What the DNNGP chooses for each kind of data, short of fitting it."""

import numpy as np
import pandas as pd
import pytest

import stgp

NETWORK = "Gneiting() + Exponential(name='static') + StationEffect()"


def choices(table, time="date"):
    model = stgp.DNNGP("pm10 ~ 1", coords=("lon", "lat"), time=time)
    found = model._form(model._encode(table, None)).choices
    return repr(found["learned"]["kernel"]), found["levels"], found["sphere"]


def test_stations_get_levels_even_with_two_monitors_each(table):
    assert choices(table) == (NETWORK, True, False)
    assert choices(pd.concat([table, table.assign(pm10=table["pm10"] + 1)]))[0] == NETWORK


def test_moving_sensors_and_spatial_data(table):
    moving = table.assign(lon=table["lon"] + np.linspace(0, 1, len(table)))
    assert choices(moving) == ("Gneiting()", False, False)
    assert choices(table, time=None) == ("Exponential()", False, True)


def test_a_global_network_moves_to_the_sphere(table):
    kernel, _, sphere = choices(table.assign(lon=table["station"].str[1:].astype(int) * 60))
    assert kernel.startswith("Gneiting(time_tail=0.5)")
    assert sphere


def test_a_placeholder_location_is_pointed_out(table):
    table.loc[3, ["lon", "lat"]] = 0.0
    with pytest.warns(UserWarning, match="row 3 more than 3,400 km"):
        choices(table)
