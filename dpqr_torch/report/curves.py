"""The fit along one column, as a matplotlib figure."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dpqr_torch.errors import InputError
from dpqr_torch.report.plots import RULE, confidence, plain_axes
from dpqr_torch.results.digits import percentile
from dpqr_torch.results.effects import Estimate, telling_levels
from dpqr_torch.results.meaning import Glossary
from dpqr_torch.results.profiles import Curve, Profiles
from dpqr_torch.results.result import Result
from dpqr_torch.results.summary import printable
from dpqr_torch.schema import Column, layout_of

_PANEL = 3.7, 2.6  # inches
_LINE = 48  # characters


def curve_plot(result: Result, column: str, quantiles: Sequence[float] | None = None) -> Figure:
    """Draw a column's curve, with a panel for each setting of the columns that it interacts with."""
    curves, levels = _curves(result, column), result.settings.levels
    chosen = telling_levels(levels) if quantiles is None else np.atleast_1d(quantiles).tolist()
    if not chosen or any(level not in levels for level in chosen):
        raise InputError(f"quantiles must list some of this fit's levels, which are {', '.join(map(repr, levels))}")
    across = min(len(curves), 2)
    down = math.ceil(len(curves) / across)
    figure, first = Figure((_PANEL[0] * across, _PANEL[1] * down), layout="constrained"), None
    for position, curve in enumerate(curves, start=1):
        axes = figure.add_subplot(down, across, position, sharey=first)
        _draw(axes, result, curve, sorted(chosen))
        axes.set_title(_wrapped(Glossary(result).where(curve.held)), fontsize=9, parse_math=False)
        first = first or axes
    return figure


def curve_panel(result: Result, curve: Curve) -> Figure:
    """Draw one panel of `curve_plot`, for a page that names it."""
    figure = Figure(_PANEL, layout="constrained")
    _draw(figure.add_subplot(), result, curve, telling_levels(result.settings.levels))
    return figure


def _curves(result: Result, column: str) -> list[Curve]:
    layout, profiles = layout_of(result.settings.schema), Profiles(result)
    if column in layout.categories:
        raise InputError(f"{column!r} is a category, and has no curve. plot_intervals shows its levels")
    if column not in [*layout.columns, *result.roster.columns[len(layout.terms) :]]:
        raise InputError(f"{column!r} is not a column of this fit")
    curves = profiles.curves(column)
    if not curves:
        raise InputError(f"the result does not say which values of {column!r} occur. Give it bounds in the schema")
    estimates = [each for curve in curves for point in curve.estimates for each in point]
    if all(each.value is None for each in estimates):
        reason = next((each.set_aside for each in estimates if each.set_aside), "it was not selected")
        raise InputError(f"{column!r} has no curve: {reason}")
    return curves


def _draw(axes: Axes, result: Result, curve: Curve, levels: Sequence[float]) -> None:
    glossary = Glossary(result)
    meaning, rule = glossary.curve(curve.column), layout_of(result.settings.schema).columns.get(curve.column, Column())
    values, size = rule.restored(curve.values), np.vectorize(meaning.size)
    notes = []
    for level, colour in zip(levels, colormaps["viridis"](np.linspace(0.25, 0.7, len(levels))), strict=True):
        points = [next(each for each in point if each.quantile == level) for point in curve.estimates]
        middle, lower, upper = size(_heights(points, curve.values == curve.reference))
        banded = not np.isnan(lower).any()
        axes.plot(values, middle, color=colour, linestyle="-" if banded else "--", label=percentile(level))
        if banded:
            axes.fill_between(values, lower, upper, color=colour, alpha=0.22, linewidth=0)
            notes.append(f"Shaded: {confidence(result)} intervals, each for its own point.")
        elif np.isnan(middle).any():
            notes.append(f"The {percentile(level)} has no estimate.")
        else:
            reason = next((each.withheld for each in points if each.withheld), "no intervals were asked for it")
            notes.append(f"A dashed curve has no band: {reason}.")
    axes.axhline(0, color=RULE, linewidth=0.8)
    axes.set_xlabel("\n".join(map(_wrapped, [meaning.label, *dict.fromkeys(notes)])), fontsize=8, parse_math=False)
    axes.set_ylabel(_wrapped(f"against {glossary.value(curve.column, curve.reference)}"), fontsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(3 if rule.date else 6))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: glossary.written(curve.column, value)))
    axes.margins(x=0)
    axes.legend(frameon=False, fontsize=8)
    plain_axes(axes, axes.yaxis, meaning)


def _heights(points: Sequence[Estimate], at_reference: np.ndarray) -> np.ndarray:
    """Return the estimates and their two ends. Unless every point has an interval, it is the sparse fit's curve."""
    others = [each for each, same in zip(points, at_reference, strict=True) if not same]
    heights = np.zeros((3, len(points)))
    if all(each.interval for each in others):
        ends = [(each.interval.estimate, each.interval.lower, each.interval.upper) for each in others if each.interval]
        heights[:, ~at_reference] = np.transpose(ends)
    else:
        heights[:] = np.nan
        if any(each.selected for each in others) and not any(each.set_aside for each in others):
            heights[0] = [each.coefficient for each in points]
    return heights


def _wrapped(text: str) -> str:
    return textwrap.fill(printable(text), _LINE, max_lines=4, placeholder="…")
