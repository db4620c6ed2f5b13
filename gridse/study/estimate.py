"""The result of estimating from recorded readings."""

from typing import Any

import pandas as pd

from gridse.errors import unknown_name
from gridse.study.estimate_tables import Tables


class Estimate:
    """Estimates over one step or many. Each table is built on first use."""

    def __init__(self, source: Tables, settings: dict[str, Any]) -> None:
        self._source, self.settings = source, settings
        self._tables: dict[str, pd.DataFrame] = {}

    def table(self, name: str) -> pd.DataFrame:
        """A table by name."""
        if name not in self._tables:
            if name not in self._source.names:
                raise unknown_name("table of this estimate", name, self._source.names)
            self._tables[name] = self._source.table(name)
        return self._tables[name]

    bus = property(lambda self: self.table("bus"))
    line = property(lambda self: self.table("line"))
    trafo = property(lambda self: self.table("trafo"))
    trafo3w = property(lambda self: self.table("trafo3w"))
    steps = property(lambda self: self.table("steps"))
    residuals = property(lambda self: self.table("residuals"))
    limits = property(lambda self: self.table("limits"))
