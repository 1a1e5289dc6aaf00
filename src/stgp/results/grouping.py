"""From the arguments of `Prediction.aggregate` to a reduction and its rows."""

import numpy as np
import pandas as pd

from stgp.data.checks import describe_rows, numbers, refuse_rows
from stgp.data.geo.geometry import geometry_of
from stgp.data.geo.shapes import are_shapes
from stgp.data.geo.sources import RasterSource, is_raster
from stgp.results import zones
from stgp.results.batches import Statistic
from stgp.results.reduced import ByGroup, ByLinks, Reduction
from stgp.results.rows import PerRow, PredictedRows, constant_columns, with_labels


def grouped(
    rows: PredictedRows, by: object, weights: "PerRow | RasterSource | None", rule: Statistic
) -> tuple[Reduction, pd.DataFrame]:
    if weights is not None and rule.rank:
        raise ValueError(f"statistic={rule.name!r} takes no weights. Take a weighted mean first.")
    items = _listed(rows.table, by)
    is_raster_given = zones.names_a_file(weights, rows.table) or (
        is_raster(weights) and not isinstance(weights, str)
    )
    shapes = [k for k, one in enumerate(items) if _are_polygons(one, rows.table)]
    if len(shapes) > 1:
        raise ValueError("by takes one set of polygons. Overlay them with GeoPandas first.")
    if shapes:
        return _by_polygons(rows, items, shapes[0], weights, is_raster_given, rule)
    if is_raster_given:
        counts = zones.population_of(rows.table, rows.placed(), weights)
        weights = pd.Series(counts, rows.table.index, name="population")
    table = rows.table.reset_index(drop=True)
    group, joint, index = _groups([rows.key(item) for item in items], rows.pollutants(), rule)
    shares = None if weights is None else _checked(rows.column(weights, "weights"), group, rule)
    return ByGroup(group, rule, shares, joint), with_labels(constant_columns(table, group), index)


def _are_polygons(item: object, table: pd.DataFrame) -> bool:
    """Whether an item of `by` is polygons. The rows' own geometries count as plain labels."""
    if isinstance(item, pd.Series) and are_shapes(item) and item.index.equals(table.index):
        own = geometry_of(table)
        return own is None or not (own.array == item.array).all()
    return are_shapes(item) or zones.names_a_file(item, table)


def _listed(table: pd.DataFrame, by: object) -> list:
    by = pd.Series("all", table.index, name="group") if by is None else by
    if not isinstance(by, list | tuple):
        return [by]
    if not by:
        raise ValueError("by is empty. Name at least one column.")
    many = isinstance(by, list) and len(by) == len(table) > table.shape[1] + table.index.nlevels
    if many and all(np.isscalar(label) for label in by):
        return [np.array(by)]  # Too many for names of columns, so a label for each row.
    return list(by)


def _groups(
    keys: list[pd.Series], pollutants: pd.Series | None, rule: Statistic
) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Return each row's group, the wider one that is drawn together, and the groups' labels."""
    groups = keys[0].groupby(keys, observed=True)
    joint = groups.ngroup().to_numpy()
    if pollutants is not None and pollutants.groupby(joint).nunique().max() > 1:
        groups = keys[0].groupby([*keys, pollutants.reset_index(drop=True)], observed=True)
    sizes = groups.size()
    if (short := sizes.to_numpy() < rule.rank).any():
        raise ValueError(
            f"The groups in {describe_rows(sizes.index, short)} of the result have fewer than "
            f"k = {rule.k} rows. Lower k, or leave those groups out."
        )
    return groups.ngroup().to_numpy(), joint, sizes.index


def _checked(column: pd.Series, group: np.ndarray, rule: Statistic) -> np.ndarray:
    values = numbers(column)
    refuse_rows(column, values < 0, "is negative", "Correct those weights.")
    empty = (np.bincount(group, values) == 0)[group] & (rule.name == "mean")
    refuse_rows(column, empty, "is 0 for a whole group,", "Leave those rows out.")
    return values


def _by_polygons(
    rows: PredictedRows,
    items: list,
    position: int,
    weights: "PerRow | RasterSource | None",
    is_raster_given: bool,
    rule: Statistic,
) -> tuple[Reduction, pd.DataFrame]:
    axes, others = rows.placed(), [rows.key(one) for k, one in enumerate(items) if k != position]
    links = zones.link(rows.table, axes, items[position], weights if is_raster_given else None)
    keys = [key.iloc[links.row].reset_index(drop=True) for key in others]
    keys.insert(position, pd.Series(links.polygon, name="polygon"))
    pollutants = rows.pollutants()
    pollutants = None if pollutants is None else pollutants.iloc[links.row]
    group, joint, numbered = _groups(keys, pollutants, rule)

    is_area = isinstance(weights, str) and weights == "area"
    is_area |= weights is None and rule.name == "mean"
    if links.amount is not None and (is_raster_given or is_area):
        shares = links.amount
    elif weights is None:
        shares = links.share
    else:
        shares = links.share * _checked(
            rows.column(weights, "weights").iloc[links.row], group, rule
        )

    reduction = ByLinks(len(rows.table), links.row, group, rule, shares, joint)
    return reduction, _polygons_rows(rows, links, group, numbered, position)


def _polygons_rows(
    rows: PredictedRows, links: zones.Links, group: np.ndarray, numbered: pd.Index, position: int
) -> pd.DataFrame:
    """Give each group its polygon's label and columns, in place of the number at `position`."""
    axes = rows.placed()
    geometry = geometry_of(rows.table)
    placing = [*axes.coords, *axes.space.columns, "area", "cell"]
    placing += [] if geometry is None else [geometry.name]
    own = rows.table.drop(columns=[*placing, *links.polygons], errors="ignore")
    labels = numbered.set_names(range(numbered.nlevels)).to_frame(index=False)
    polygons = pd.DataFrame(links.polygons).iloc[labels.pop(position)]
    levels, names = [column for _, column in labels.items()], list(numbered.names)
    levels[position:position] = map(polygons.index.get_level_values, range(polygons.index.nlevels))
    names[position : position + 1] = [name or "polygon" for name in polygons.index.names]
    index = pd.MultiIndex.from_arrays(levels, names=names)
    parts = [constant_columns(own.iloc[links.row], group), polygons]
    table = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    table = table.drop(columns=[*axes.coords, *axes.space.columns], errors="ignore")
    return with_labels(table, index if len(names) > 1 else index.get_level_values(0))
