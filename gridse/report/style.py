"""What all plots share: colours, axes, and times. Nothing here changes matplotlib's settings."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from gridse.linalg.arrays import Array
from gridse.report.wording import number

PALETTE = (
    *("#E69F00", "#0072B2", "#009E73", "#CC79A7", "#D55E00", "#56B4E9"),
    *("#332288", "#999933", "#882255", "#44AA99", "#777777", "#AA4499"),
)
"""Okabe and Ito's colours, then Paul Tol's: both sets stay distinct with colour blindness."""
INK, GREY, FAINT = "#1a1a1a", "#8c8c8c", "#e6e6e6"
_DASHES = ("-", (0, (4, 1.5)), (0, (1.2, 1.2)), (0, (5, 1.2, 1, 1.2)))


def colour(position: int) -> str:
    """The colour of the estimator, or whatever else is compared, at this place in its list."""
    return PALETTE[position % len(PALETTE)]


def line(position: int) -> dict[str, Any]:
    """Its colour with dashes, which tell curves apart in grey print and where they coincide."""
    dashes = _DASHES[(position + position // len(PALETTE)) % len(_DASHES)]
    return {"color": colour(position), "linestyle": dashes, "linewidth": 1.5}


def marker(position: int) -> dict[str, Any]:
    """Its colour with a marker's shape."""
    return {"color": colour(position), "marker": "osD^vP<X>*h"[position % 11], "markersize": 4.5}


def literal(text: object, most: int = 40) -> str:
    """A user's text as a label: on one line, cut short, and not read as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    shown = shown if len(shown) <= most else shown[: most - 1] + "…"
    return shown.replace("$", r"\$")


def axes(ax: Axes | None = None) -> Axes:
    """These axes in the common style, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(6.4, 3.6), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=FAINT, linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    """Name what was drawn. On a page, the legends of a figure's panels become one."""
    if entries:
        handles, labels = zip(*entries, strict=True)
        drawn = ax.legend(
            handles, ["x"] * len(labels), fontsize="small", ncols=1 + len(labels) // 7
        )
        for text, label in zip(drawn.get_texts(), labels, strict=True):
            text.set_text(literal(label))  # Given at once, a label such as "_a" would be hidden.


def say(ax: Axes, message: str) -> Axes:
    """Explain why the axes are empty."""
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set(xticks=[], yticks=[])
    return ax


def logarithmic(ax: Axes, which: str, low: float, high: float) -> None:
    """Make the "x" or "y" axis logarithmic between two limits, with plain numbers at its ticks."""
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis = ax.xaxis if which == "x" else ax.yaxis
    subs = (1.0, 2.0, 5.0) if high < (40 if which == "x" else 200) * low else (1.0,)
    axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=7))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: number(value, zeros=False)))
    axis.set_minor_locator(ticker.NullLocator())


def linear(ax: Axes, which: str, low: float, high: float) -> None:
    """Set the limits of the "x" or "y" axis, with few ticks and no factor or offset beside them."""
    ax.set(**{f"{which}lim": (low, high)})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
    if 1e-4 < max(-low, high) < 1e6:
        axis.set_major_formatter(formatter := ticker.ScalarFormatter(useOffset=False))
        formatter.set_scientific(False)
    else:
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: number(value, zeros=False)))


def rows(ax: Axes, labels: Iterable[object]) -> Array:
    """Make the y axis a list of names, from the top down; returns where each lies on it."""
    names = [literal(label, 24) for label in labels]
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(False, axis="y")
    return np.arange(len(names), dtype=float)


def positions(time: pd.Index) -> Array:
    """Where dates, seconds or step numbers lie on a time axis."""
    if isinstance(time, pd.DatetimeIndex):
        return dates.date2num(time.tz_convert(None) if time.tz else time)
    return time.to_numpy(float)


def time_axis(ax: Axes, time: pd.Index) -> Array:
    """Set up the x axis for dates, seconds or step numbers; returns where each time lies on it."""
    x = positions(time)
    if isinstance(time, pd.DatetimeIndex):
        one_day = not len(x) or x[-1] - x[0] < 1
        locator = dates.AutoDateLocator(time.tz, minticks=3, maxticks=7)
        ax.xaxis.axis_date(time.tz)
        ax.xaxis.set_major_locator(locator)
        names = dates.ConciseDateFormatter(locator, time.tz, show_offset=one_day)
        names.zero_formats[3], names.offset_formats[3:5] = "%d %b", ["%d %b %Y"] * 2
        ax.xaxis.set_major_formatter(names)
        margin = 1 / 24
    else:
        margin = 1.0
        if time.dtype.kind != "f":
            ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
        ax.set_xlabel("Time (s)" if time.dtype.kind == "f" else "Step")
    if len(x):
        ax.set_xlim((x[0], x[-1]) if x[-1] > x[0] else (x[0] - margin, x[0] + margin))
    return x


def stretches(steps: int, most: int = 700) -> Array:
    """The first step of each of at most so many equal stretches: all that a plot can resolve."""
    return np.arange(0, steps, max(-(-steps // most), 1))


def mean_over(values: Array, firsts: Array) -> Array:
    """The mean of each stretch along the first axis, of the values that are not NaN."""
    known = ~np.isnan(values)
    count = np.add.reduceat(known.astype(float), firsts)
    return np.add.reduceat(np.where(known, values, 0.0), firsts) / np.where(count, count, np.nan)


def curve(ax: Axes, x: Array, y: Array, **style: Any) -> Artist:
    """A line of any length: a long one keeps its peaks, and a value between gaps is a dot."""
    if len(x) > 1500:
        firsts = stretches(len(x))
        x = np.repeat(mean_over(x, firsts), 2)
        y = np.column_stack([np.fmin.reduceat(y, firsts), np.fmax.reduceat(y, firsts)]).ravel()
    known = np.pad(np.isfinite(y), 1)
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        ax.plot(x[alone], y[alone], "o", color=style.get("color"), markersize=3)
    return ax.plot(x, y, **style)[0]


def band(ax: Axes, x: Array, low: Array, high: Array, color: str, faint: bool = False) -> Artist:
    """A shaded interval of any length. A faint one has edges, so that several can overlap."""
    if len(x) == 1:
        return ax.vlines(x, low, high, color=color, alpha=0.25, linewidth=8)
    firsts = stretches(len(x), 750)
    low, high = np.fmin.reduceat(low, firsts), np.fmax.reduceat(high, firsts)
    shade: dict[str, Any] = {
        "facecolor": (color, 0.08 if faint else 0.25),
        "edgecolor": (color, 0.7),
    }
    return ax.fill_between(mean_over(x, firsts), low, high, linewidth=0.5 * faint, **shade)
