"""The verdict of `Fit.check`."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

PASSED, FAILED, NOTE, SKIPPED = "passed", "FAILED", "note", "skipped"


class Finding(NamedTuple):
    check: str
    result: str
    finding: str
    remedy: str = ""


class Check:
    """What `Fit.check` found. It is true if no check failed, and prints as a short report."""

    def __init__(self, findings: Sequence[Finding]) -> None:
        self._findings = list(findings)

    @property
    def passed(self) -> bool:
        """Whether no check failed. One that was skipped, or gave a note, does not fail."""
        return not self.failed

    @property
    def failed(self) -> list[str]:
        """The names of the checks that failed."""
        return [one.check for one in self._findings if one.result == FAILED]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each check, with its `result`, its `finding` and any `remedy`."""
        return pd.DataFrame(self._findings).set_index("check")

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [self._verdict()]
        for check, result, finding, remedy in self._findings:
            text = f"{check}: {finding}" + f" Remedy: {remedy}" * bool(remedy)
            wrapper = textwrap.TextWrapper(100, f"  {result:9}", " " * 13, break_on_hyphens=False)
            lines.append(wrapper.fill(text))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            table = self.table.rename_axis(None).to_html(justify="left")
        return f"<p>{html.escape(self._verdict())}</p>{table}"

    def _verdict(self) -> str:
        skipped = sum(one.result == SKIPPED for one in self._findings)
        but = f" {skipped} of the checks could not be made." * bool(skipped)
        return (
            f"The fit FAILED: {', '.join(self.failed)}." if self.failed else "The fit passed."
        ) + but
