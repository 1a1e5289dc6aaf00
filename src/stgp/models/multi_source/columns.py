"""Read and check the columns that say how each row was measured."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import describe_rows, numbers, refuse_rows, require_columns
from stgp.data.encoder import Encoder
from stgp.engine.checks import check_copies
from stgp.engine.rows import Grouping, refuse_changing
from stgp.models.multi_source.program import AGGREGATE, INDOOR, OUTDOOR, SOURCES


class Columns(NamedTuple):
    """The names of those columns."""

    source: str
    site: str
    reading: str

    def checked(self, table: pd.DataFrame, response: str) -> pd.DataFrame:
        """Check rows before any are left out. Add the columns that their sources do not need."""
        require_columns(table, [response, self.source])
        values, kind = numbers(table[response], allow_missing=True), self.kinds(table)
        present = ~np.isnan(values)
        unknown = present & (kind < 0)
        refuse_rows(table[self.source], unknown, f"is not one of {SOURCES}", "Recode those rows.")
        if not np.any(present & (kind == OUTDOOR)):
            raise ValueError(
                f"Column {self.source!r} is 'outdoor' in no row with a response. The other sources "
                "are calibrated against those readings, so add some."
            )
        for name, source in ((self.site, INDOOR), (self.reading, AGGREGATE)):
            if (needed := present & (kind == source)).any():
                require_columns(table, [name])
                problem = f"is missing, although the source is {SOURCES[source]!r},"
                refuse_rows(
                    table[name], needed & table[name].isna().to_numpy(), problem, "Fill it in."
                )
        table = table.assign(**{name: np.nan for name in self if name not in table})
        refuse_changing(table[response], values, table[self.reading].where(kind == AGGREGATE))
        return table

    def kinds(self, table: pd.DataFrame) -> np.ndarray:
        return pd.Index(SOURCES).get_indexer(table[self.source].astype(object))

    def warn_of_other_readings(self, table: pd.DataFrame, response: str) -> None:
        """New readings are drawn for outdoor monitors, and others must not be scored by them."""
        if not {self.source, response} <= set(table):
            return
        if (others := (self.kinds(table) > OUTDOOR) & table[response].notna().to_numpy()).any():
            warn(
                f"Column {self.source!r} marks {describe_rows(table.index, others)} as indoor or "
                "multi-day readings, but an outdoor monitor's daily reading is predicted there. "
                "Leave those rows out before you score the draws."
            )

    def group(self, encoder: Encoder, days: np.ndarray) -> Grouping:
        table, kind = encoder.table, self.kinds(encoder.table)
        reading, first, _ = Grouping.of(table[self.reading].where(kind == AGGREGATE))
        places = encoder.training_rows().coords
        moved = (places != places[first[reading]]).any(axis=1)
        remedy = "Give each reading its own label."
        refuse_rows(table[self.reading], moved, "joins rows at different places", remedy)
        twice = pd.DataFrame({"reading": reading, "day": days}).duplicated().to_numpy()
        refuse_rows(
            table[self.reading], twice, "has one day twice in a reading", "Drop the copies."
        )

        shared = table[self.reading].notna().to_numpy() & (kind != AGGREGATE)
        alike = pd.DataFrame(places).assign(label=pd.factorize(table[self.reading])[0], y=encoder.y)
        if (repeats := alike.duplicated().to_numpy() & shared).sum() > shared.sum() / 3:
            problem = f"is not 'aggregate', although {self.reading!r} and the response repeat,"
            refuse_rows(table[self.source], repeats, problem, "Mark multi-day readings as such.")

        return Grouping(reading, first, kind == OUTDOOR)

    def check_copies(self, encoder: Encoder, days: np.ndarray) -> None:
        """Only daily readings of one source can be copies, so the others get times of their own."""
        kind = self.kinds(encoder.table)
        times = np.where(kind == AGGREGATE, -1 - np.arange(len(kind)), 2 * days + kind)
        check_copies(encoder, encoder.training_rows()._replace(times=times))

    def warn_of_gaps(self, encoder: Encoder, grouping: Grouping, days: np.ndarray) -> None:
        own = pd.Series(days).groupby(grouping.reading)
        gaps = (own.transform("max") - own.transform("min") >= own.transform("size")).to_numpy()
        if gaps.any():
            warn(
                f"The readings in {describe_rows(encoder.table.index, gaps)} skip days, and are "
                "taken to be sums over the other days alone. Restore any rows that were lost."
            )

    def warn_of_homes(self, encoder: Encoder, household: np.ndarray) -> None:
        places = pd.DataFrame(encoder.training_rows().coords).groupby(household)
        scattered = (places.transform("nunique").max(axis=1) > 1).to_numpy() & (household >= 0)
        if scattered.any():
            warn(
                f"Column {self.site!r} has one label for several places in "
                f"{describe_rows(encoder.table.index, scattered)}, so they share a household "
                "effect."
            )
