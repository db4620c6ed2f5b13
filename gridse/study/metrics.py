"""Errors against the truth, gathered piece by piece in memory that does not grow with them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridse.linalg.arrays import Array

Z95 = 1.959963984540054
"""The half-width of the 95 % band, in standard deviations."""

_LOWEST, _DECADES, _PER_DECADE = -18, 26, 200


class Histogram:
    """Counts of magnitudes in bins that are 1.2 % wide."""

    edges = 10.0 ** (_LOWEST + np.arange(_DECADES * _PER_DECADE + 1) / _PER_DECADE)

    def __init__(self) -> None:
        self.counts = np.zeros(len(self.edges) - 1, dtype=np.int64)

    def add(self, magnitudes: Array) -> None:
        """Count some more."""
        place = (np.log10(np.maximum(magnitudes, self.edges[0])) - _LOWEST) * _PER_DECADE
        bins = np.minimum(place, len(self.counts) - 1).astype(np.intp)
        self.counts += np.bincount(bins, minlength=len(self.counts))

    def share_below(self, limits: Array) -> Array:
        """The share of magnitudes up to each limit."""
        return np.interp(limits, self.edges[1:], self.counts.cumsum() / max(self.counts.sum(), 1))

    def quantile(self, share: float) -> float:
        """The magnitude that this share does not exceed."""
        total = self.counts.cumsum()
        if not total[-1]:
            return np.nan
        at = int(np.searchsorted(total, share * total[-1]))
        beyond = (total[at] - share * total[-1]) / max(self.counts[at], 1)
        return (
            float(self.edges[at + 1] - beyond * (self.edges[at + 1] - self.edges[at]))
            if at
            else 0.0
        )


@dataclass(frozen=True, eq=False)
class Comparison:
    """T steps of one estimator's q quantities beside the truth; NaN where either is missing."""

    first: int
    truth: Array
    value: Array
    std: Array | None
    bound: Array | None

    def columns(self, chosen: Array) -> "Comparison":
        """Some of the quantities."""
        tables = (self.truth, self.value, self.std, self.bound)
        truth, value, std, bound = (None if t is None else t[:, chosen] for t in tables)
        assert truth is not None and value is not None
        return Comparison(self.first, truth, value, std, bound)


class Errors:
    """The errors of one estimator in one quantity, over all elements, steps and runs."""

    def __init__(self, elements: pd.DataFrame, steps: int) -> None:
        self.elements = elements
        """The rows of element_type, element and quantity that are pooled here."""
        self.absolute, self.relative = Histogram(), Histogram()
        self.normalised = Histogram()
        """Errors over their stated standard deviations."""
        self.bounded = False
        """Whether `coverage` is of guaranteed bounds, rather than of the 95 % band."""
        self._by_element, self._by_step = np.zeros((2, len(elements))), np.zeros((2, steps))
        self._sum, self._largest, self._covered, self._judged = 0.0, np.nan, 0, 0

    def add(self, piece: Comparison) -> None:
        """Take in some more steps."""
        error = piece.value - piece.truth
        if self.elements.quantity.iloc[0].endswith("_degree"):
            error -= 360 * np.rint(error / 360)
        known = ~np.isnan(error)
        squares, size = np.where(known, error, 0.0) ** 2, np.abs(error[known])
        self._by_element += squares.sum(axis=0), known.sum(axis=0)
        steps = slice(piece.first, piece.first + len(error))
        self._by_step[:, steps] += squares.sum(axis=1), known.sum(axis=1)
        self._sum += error[known].sum()
        self._largest = np.fmax.reduce(size, initial=self._largest)
        self.absolute.add(size)
        scale = np.abs(piece.truth[known])
        self.relative.add(size[scale > 1e-9] / scale[scale > 1e-9])
        self.bounded |= piece.bound is not None
        if (stated := piece.std if piece.bound is None else piece.bound) is not None:
            self._judge(size, stated[known])

    @property
    def by_element(self) -> Array:
        """The RMSE of each of `elements`."""
        return _root_mean(*self._by_element)

    @property
    def by_step(self) -> Array:
        """The RMSE at each step."""
        return _root_mean(*self._by_step)

    def summary(self) -> dict[str, float]:
        """rmse, bias, p95, max and coverage."""
        squares, count = self._by_step.sum(axis=1)
        return {
            "rmse": float(_root_mean(squares, count)),
            "bias": self._sum / count if count else np.nan,
            "p95": float(np.minimum(self.absolute.quantile(0.95), self._largest)),
            "max": float(self._largest),
            "coverage": self._covered / self._judged if self._judged else np.nan,
        }

    def _judge(self, size: Array, stated: Array) -> None:
        # What is known exactly, such as the slack's angle, says nothing about the band.
        uncertain = ((stated > 1e-7) | (size > 1e-10)) & ~np.isnan(stated)
        ratio = size[uncertain] / np.maximum(stated[uncertain], 1e-300)
        self._judged += len(ratio)
        self._covered += int((ratio <= (1.0 if self.bounded else Z95)).sum())
        if not self.bounded:
            self.normalised.add(ratio)


def _root_mean(squares: Array, count: Array) -> Array:
    return np.sqrt(squares / np.where(count > 0, count, np.nan))
