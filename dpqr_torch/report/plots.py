"""The two plots. Terms are in different units, so each has an axis of its own."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dpqr_torch.report.coefficients import coefficient_table, terms_to_draw
from dpqr_torch.results.result import Result
from dpqr_torch.results.summary import printable

MOST_DRAWN = 20

_WIDTH = 8.0  # inches
_INK, _RULE = "#1f5a8c", "#8a929a"
_NUMBERS = FuncFormatter(lambda value, _: f"{value:.4g}")


def forest_plot(result: Result, terms: Sequence[str] | None = None) -> Figure:
    """Draw each term's estimates, with thick pointwise and thin simultaneous intervals where it has them."""
    table, levels = coefficient_table(result), sorted(result.settings.levels)
    terms = terms_to_draw(table, terms, MOST_DRAWN)
    colours = colormaps["viridis"](np.linspace(0.25, 0.75, len(levels)))
    figure = Figure((_WIDTH, 0.8 + len(terms) * (0.4 + 0.12 * len(levels))), layout="constrained")
    for axes, term in zip(figure.subplots(len(terms), squeeze=False)[:, 0], terms, strict=True):
        for place, row in enumerate(table[table["term"] == term].head(len(levels)).to_dict("records")):
            colour = colours[place]
            if math.isfinite(row.get("estimate", math.nan)):
                axes.hlines(place, row["band_lower"], row["band_upper"], color=colour, linewidth=1)
                axes.hlines(place, row["lower"], row["upper"], color=colour, linewidth=3.5)
                axes.plot(row["estimate"], place, "o", color=colour, markersize=5, markeredgecolor="white")
            else:
                axes.plot(row["coefficient"], place, "o", color=colour, markersize=5, markerfacecolor="white")
        reach = 1.08 * max(map(abs, axes.get_xlim()))
        axes.set(xlim=(-reach, reach), ylim=(len(levels) - 0.3, -0.7), yticks=[])
        axes.axvline(0, color=_RULE, linewidth=0.8)
        axes.set_ylabel(_name(term), rotation=0, ha="right", va="center", fontsize=9, parse_math=False)
        axes.xaxis.set(major_locator=MaxNLocator(6, symmetric=True), major_formatter=_NUMBERS)
        _plain(axes, "left")
    keys = [
        Line2D([], [], color=c, marker="s", ls="", label=f"quantile {q:g}")
        for q, c in zip(levels, colours, strict=True)
    ]
    figure.legend(handles=keys, loc="outside upper center", ncols=5, frameon=False, fontsize=8)
    keys = []
    if result.intervals:
        level = confidence(result)
        keys += [
            Line2D([], [], color="black", linewidth=3.5, label=f"{level} pointwise"),
            Line2D([], [], color="black", linewidth=1, label=f"{level} simultaneous"),
        ]
    if not result.intervals or table.loc[table["term"].isin(terms), "estimate"].isna().any():
        keys.append(Line2D([], [], color="black", marker="o", mfc="white", ls="", label="coefficient, no interval"))
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    return figure


def quantile_plot(result: Result, terms: Sequence[str] | None = None) -> Figure:
    """Draw each term against the quantile level."""
    table = coefficient_table(result)
    terms = terms_to_draw(table, terms, MOST_DRAWN)
    across = min(3, len(terms))
    down = math.ceil(len(terms) / across)
    figure = Figure((_WIDTH, 0.7 + 1.8 * down), layout="constrained")
    for position, term in enumerate(terms, start=1):
        axes, rows = figure.add_subplot(down, across, position), table[table["term"] == term]
        axes.axhline(0, color=_RULE, linewidth=0.8)
        axes.plot(rows["quantile"], rows["coefficient"], "o--", color=_RULE, markersize=4, mfc="white", linewidth=1)
        if result.intervals:
            axes.vlines(rows["quantile"], rows["lower"], rows["upper"], color=_INK, alpha=0.3, linewidth=7)
            axes.plot(rows["quantile"], rows["estimate"], "o-", color=_INK, markersize=4, linewidth=1.2)
        axes.set_title(_name(term), fontsize=9, parse_math=False)
        axes.margins(0.1)
        if len(rows) <= 5:
            axes.set_xticks(rows["quantile"])
        axes.yaxis.set(major_locator=MaxNLocator(4), major_formatter=_NUMBERS)
        _plain(axes)
    figure.supxlabel("quantile", fontsize=9)
    keys: list[Line2D | Patch] = [Line2D([], [], color=_RULE, marker="o", mfc="white", ls="--", label="coefficient")]
    if result.intervals:
        keys += [
            Line2D([], [], color=_INK, marker="o", label="debiased estimate"),
            Patch(color=_INK, alpha=0.3, label=f"{confidence(result)} pointwise"),
        ]
    figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False, fontsize=8)
    return figure


def confidence(result: Result) -> str:
    return f"{100 * (1 - result.settings.alpha):g}%"


def _name(term: str) -> str:
    text = printable(term)
    return textwrap.fill(text if len(text) <= 56 else text[:55] + "…", 30)


def _plain(axes: Axes, *hidden: str) -> None:
    axes.spines[:].set_color(_RULE)
    axes.spines[["top", "right", *hidden]].set_visible(False)
    axes.tick_params(labelsize=8, color=_RULE, length=2)
