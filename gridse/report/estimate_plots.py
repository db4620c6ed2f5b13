"""The plots of an estimate from recorded readings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from gridse.report.grid_map import GridMap, colour_bar
from gridse.report.style import GREY, INK, axes, band, colour, curve, legend, literal, time_axis
from gridse.report.wording import title_of, with_unit

_BAND = 1.96
_MAIN, _ALARM = colour(1), colour(4)
_LIMIT: dict[str, Any] = {"color": _ALARM, "linestyle": (0, (4, 2)), "linewidth": 1.0}


def profile(limits: pd.DataFrame, moment: object, ax: Axes | None = None) -> Axes:
    """One quantity of the table of limits, element by element: at one time, and over all."""
    ax, now = axes(ax), limits[limits.time == moment]
    value, x = now.value.to_numpy(), np.arange(len(now))
    dense, entries = len(x) > 400, list[tuple[Any, str]]()
    width = float(np.clip(250 / len(x), 0.3, 7))
    if len(limits) > len(now):
        every = limits.value.to_numpy().reshape(-1, len(now))
        span = np.fmin.reduce(every), np.fmax.reduce(every)
        shown = ax.vlines(x, *span, color="#d9d9d9", linewidth=1.6 * width, rasterized=dense)
        entries.append((shown, "Range over the series"))
    if (half := _BAND * now["std"].to_numpy()).size and not np.isnan(half).all():
        style: dict[str, Any] = {"color": _MAIN, "alpha": 0.55, "linewidth": 0.6 * width}
        shown = ax.vlines(x, value - half, value + half, rasterized=dense, **style)
        entries.append((shown, "95 % band"))
    dots = ax.plot(x, value, "o", color=INK, markersize=min(width + 0.4, 3.5), rasterized=dense)
    entries.append((dots[0], "Estimate"))
    low, high = ax.get_ylim()
    for limit in (now.lower.to_numpy(float), now.upper.to_numpy(float)):
        # A limit that is far off would flatten the plot.
        if (near := np.abs(limit - (low + high) / 2) < 2 * (high - low)).any():
            edges = np.repeat(x, 2) + np.tile([-0.5, 0.5], len(x))
            drawn = ax.plot(edges, np.repeat(np.where(near, limit, np.nan), 2), **_LIMIT)
            entries.append((drawn[0], "Limit"))
    buses = (now.element_type == "bus").all()
    kinds = "" if buses else now.element_type + " "
    names = dict(enumerate(kinds + now.element.astype(str)))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(12 if buses else 6, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(lambda place, _: names.get(round(place), ""))
    quantity = now.quantity.iloc[0]
    ax.set(xlim=(-0.7, len(x) - 0.3), title=with_unit(title_of(quantity), quantity))
    ax.set_xlabel("Bus" if buses else "Branch")
    legend(ax, entries)
    return ax


def traces(
    tables: Mapping[str, pd.DataFrame], quantity: str, title: str = "", ax: Axes | None = None
) -> Axes:
    """Tables of time, value and std, each under its label: curves with their 95 % bands."""
    ax, entries = axes(ax), []
    for position, (label, rows) in enumerate(tables.items()):
        x, value = time_axis(ax, pd.Index(rows.time)), rows.value.to_numpy(float)
        half, shade = _BAND * rows["std"].to_numpy(float), colour(position + 1)
        if not np.isnan(half).all():
            band(ax, x, value - half, value + half, shade)
        entries.append((curve(ax, x, value, color=shade, linewidth=1.2), label))
        low, high = ax.get_ylim()
        for limit in rows.reindex(columns=["lower", "upper"]).iloc[0]:
            if abs(limit - (low + high) / 2) < 2 * (high - low):
                ax.axhline(limit, **_LIMIT)
    ax.set_title(literal(title or with_unit(title_of(quantity), quantity), 60))
    if not title:
        legend(ax, entries)
    return ax


def on_map(grid: GridMap, now: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Rows of the table of limits, all of buses or all of branches, in colour on the grid."""
    ax, quantity = grid.draw(ax), now.quantity.iloc[0]
    if quantity == "vm_pu":
        shaded = grid.shade_buses(ax, now.set_index("element").value, cmap="viridis")
    else:
        shaded = grid.shade_branches(ax, now.set_index(["element_type", "element"]).value)
    colour_bar(ax, shaded, with_unit(title_of(quantity), quantity))
    return ax


def chi_squared(steps: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Each step's chi-squared statistic as a share of its limit."""
    ax = axes(ax)
    ratio = (steps.chi_squared / steps.chi_squared_limit).to_numpy(float)
    curve(ax, time_axis(ax, pd.Index(steps.time)), ratio, color=_MAIN, linewidth=1.0)
    ax.axhline(1.0, **_LIMIT)
    if np.nanmax(ratio) > 10:
        ax.set_yscale("symlog", linthresh=1.0)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set(title="Chi-squared statistic over its limit", ylim=(0, None))
    return ax


def residual_histogram(normalised: pd.Series, ax: Axes | None = None) -> Axes:
    """Normalised residuals against the standard normal density; outliers fall in the end bins."""
    ax, values = axes(ax), normalised.dropna().to_numpy()
    edges = np.linspace(-5.25, 5.25, 22 if len(values) < 2000 else 64)
    ax.hist(values.clip(-5.2, 5.2), list(edges), density=True, color=_MAIN, alpha=0.6)
    x = np.linspace(-5.25, 5.25, 200)
    ax.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color=INK, linewidth=1.0)
    ax.set(title="Normalised residuals", yticks=[])
    return ax


def meter_trace(rows: pd.DataFrame, title: str, unit: str, ax: Axes | None = None) -> Axes:
    """One meter's rows of the residuals: what it read, and what it should have."""
    ax = axes(ax)
    x, value = time_axis(ax, pd.Index(rows.time)), rows.value.to_numpy()
    entries = [(curve(ax, x, value, color=GREY, linewidth=1.0), "Reading")]
    entries.append((curve(ax, x, rows.estimate.to_numpy(), color=_MAIN, linewidth=1.2), "Estimate"))
    bad = rows.suspect.to_numpy()
    style = {"color": _ALARM, "markersize": 3, "rasterized": bad.sum() > 400, "clip_on": False}
    entries.append((ax.plot(x[bad], value[bad], "o", **style)[0], "Suspect reading"))
    ax.set(title=literal(title, 55), ylabel=unit)
    legend(ax, entries)
    return ax
