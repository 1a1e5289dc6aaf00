"""Rewrite the tables of the manual and the README from the results: python benchmarks/tables.py

A table stands between `<!-- table: NAME -->` and `<!-- end -->`. Columns whose names start with an
underscore are left out.
"""

import itertools
import re
import statistics

from runner import ROOT, stored

PAGES = ROOT / "README.md", ROOT / "docs" / "benchmarks.md"
TABLE = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
FORMATS = {"R-hat": ".3f", "ESS": ",.0f", "Coverage": ".3f", "Peak GB": ".1f", "Smallest p": ".2g"}
FAMILY_ERROR = 0.05  # The chance that any sound parameter fails calibration.
PLANTED = "planted-error"


def rows_of(table):
    """Return a table's rows, with the medians over each case's seeds."""
    return [
        {column: _median([row[column] for row in seeds]) for column in seeds[0]}
        for result in stored(table).values()
        for seeds in zip(*result["runs"], strict=True)
    ]


def calibration():
    """Count the parameters that fail, by Bonferroni's correction over all the sound cases."""
    rows = rows_of("calibration")
    tests = sum(row["Parameters"] for row in rows if row["Case"] != PLANTED)
    limit = FAMILY_ERROR / max(tests, 1)
    return [row | {"Failing": sum(p < limit for p in row["_p"]), "_limit": limit} for row in rows]


def headline():
    """Put GPBoost's most accurate form that finished beside each of our fits."""
    rows, all_rows = [], rows_of("real_data")
    for ours in (row for row in all_rows if row["Method"] == "stgp"):
        same = [row for row in all_rows if row["Data"] == ours["Data"] and row is not ours]
        rival = min((row for row in same if "RMSE" in row), key=lambda row: row["RMSE"])
        row = {"Data": ours["Data"], "Readings": ours["_readings"]}
        for name, own in {"stgp": ours, "GPBoost": rival}.items():
            row[f"{name}: time"] = f"{own['Fit, s']:.0f} s"
            row[f"{name}: RMSE"] = f"{own['RMSE']:.2f} {ours['_units']}"
        row["GPBoost: RMSE"] += "" if rival["Method"] == "GPBoost" else " †"
        rows.append(row)
    return rows


def markdown(table):
    if table == "headline":
        return _grid(headline())
    results = stored(table).values()
    if not results:
        raise ValueError(f"The table {table!r} has no results. Run the command above it.")
    commits = " and at ".join(dict.fromkeys(result["commit"] for result in results))
    rows = calibration() if table == "calibration" else rows_of(table)
    return f"{_grid(rows)}\n*Measured at commit {commits}.*\n"


def machines():
    files = sorted((ROOT / "benchmarks" / "results").glob("*.json"))
    results = [result for path in files for result in stored(path.stem).values()]
    found = {}
    for result in results:
        found.setdefault(result["machine"], []).append(result)
    return _grid(
        [
            {
                "Machine": machine,
                "Last run": max(result["date"] for result in own),
                "Cases": len(own),
                "Their time, minutes": round(sum(result["seconds"] for result in own) / 60),
            }
            for machine, own in found.items()
        ]
    )


def rewritten(page):
    def fill(found):
        table = machines() if found[2] == "machines" else markdown(found[2])
        return f"{found[1]}\n{table}\n{found[3]}"

    return TABLE.sub(fill, page.read_text(encoding="utf-8"))


def _median(values):
    return statistics.median(values) if type(values[0]) is float else values[0]


def _cell(column, value):
    if isinstance(value, bool):
        return "Yes" if value else "No"
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return value.replace("|", "\\|")
    if value != value:
        return ""
    if column in FORMATS or abs(value) >= 100:
        return format(value, FORMATS.get(column, ",.0f"))
    if column.endswith((", s", ", ms")):
        return f"{value:.0f}" if value >= 9.95 else f"{value:#.2g}"
    return f"{value:.2f}" if abs(value) >= 10 else f"{value:.3f}"


def _grid(rows):
    longest_first = sorted(rows, key=len, reverse=True)
    columns = [*dict.fromkeys(name for row in longest_first for name in row if name[0] != "_")]
    cells = [[_cell(name, row.get(name, "")) for name in columns] for row in rows]
    for above, line in reversed(list(itertools.pairwise(cells))):
        line[0] = "" if line[0] == above[0] and line[0] not in ("Yes", "No") else line[0]
    return "".join(
        f"| {' | '.join(line)} |\n" for line in [columns, ["---"] * len(columns), *cells]
    )


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(rewritten(page), encoding="utf-8")
