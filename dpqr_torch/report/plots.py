"""The terms as matplotlib figures, in the page's units. Those differ between terms, so each has an axis of its own."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dpqr_torch.errors import InputError
from dpqr_torch.results.effects import Effect, effects_of, leading
from dpqr_torch.results.meaning import Glossary, Meaning
from dpqr_torch.results.profiles import Profiles
from dpqr_torch.results.result import Result
from dpqr_torch.results.summary import printable
from dpqr_torch.sites import absent, listing

_MOST_DRAWN = 20
_WIDTH = 8.0  # inches
_INK, RULE = "#1f5a8c", "#8a929a"
_NO_INTERVAL = Line2D([], [], color="black", marker="o", mfc="white", ls="", label="estimate, no interval")


def forest_plot(result: Result, terms: Sequence[str] | None = None) -> Figure:
    """Draw each term's estimates, with thick pointwise and thin simultaneous intervals where it has them."""
    effects, glossary, levels = _chosen(result, terms), Glossary(result), sorted(result.settings.levels)
    colours = colormaps["viridis"](np.linspace(0.25, 0.75, len(levels)))
    figure = Figure((_WIDTH, 0.8 + len(effects) * (0.45 + 0.12 * len(levels))), layout="constrained")
    for axes, effect in zip(figure.subplots(len(effects), squeeze=False)[:, 0], effects, strict=True):
        meaning = glossary.meaning(effect)
        size = meaning.size
        for place, (each, colour) in enumerate(zip(effect.estimates, colours, strict=True)):
            if interval := each.interval:
                axes.hlines(place, size(interval.band_lower), size(interval.band_upper), color=colour, linewidth=1)
                axes.hlines(place, size(interval.lower), size(interval.upper), color=colour, linewidth=3.5)
                axes.plot(size(interval.estimate), place, "o", color=colour, markersize=5, markeredgecolor="white")
            elif each.value is not None:
                axes.plot(size(each.value), place, "o", color=colour, markersize=5, markerfacecolor="white")
            else:
                axes.text(
                    0.01, place, each.absence, transform=axes.get_yaxis_transform(), color=colour, size=7, va="center"
                )
        reach = 1.08 * max(map(abs, axes.get_xlim()))
        axes.set(xlim=(-reach, reach), ylim=(len(levels) - 0.3, -0.7), yticks=[])
        axes.axvline(0, color=RULE, linewidth=0.8)
        axes.set_ylabel(_name(meaning), rotation=0, ha="right", va="center", fontsize=9, parse_math=False)
        plain_axes(axes, axes.xaxis, meaning, "left")
    keys = [
        Line2D([], [], color=c, marker="s", ls="", label=f"quantile {q:g}")
        for q, c in zip(levels, colours, strict=True)
    ]
    figure.legend(handles=keys, loc="outside upper center", ncols=5, frameon=False, fontsize=8)
    keys = [
        Line2D([], [], color="black", linewidth=width, label=f"{confidence(result)} {kind}")
        for kind, width in (("pointwise", 3.5), ("simultaneous", 1))
        if result.intervals
    ]
    figure.legend(handles=[*keys, _NO_INTERVAL], loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    return figure


def quantile_plot(result: Result, terms: Sequence[str] | None = None) -> Figure:
    """Draw each term against the quantile level."""
    effects, glossary = _chosen(result, terms), Glossary(result)
    across = min(3, len(effects))
    down = math.ceil(len(effects) / across)
    figure = Figure((_WIDTH, 0.7 + 2 * down), layout="constrained")
    for position, effect in enumerate(effects, start=1):
        axes, meaning = figure.add_subplot(down, across, position), glossary.meaning(effect)
        _draw_across(axes, effect, meaning)
        axes.set_title(_name(meaning), fontsize=9, parse_math=False)
    figure.supxlabel("quantile", fontsize=9)
    keys = [Patch(color=_INK, alpha=0.3, label=f"{confidence(result)} pointwise")] if result.intervals else []
    figure.legend(handles=[*keys, _NO_INTERVAL], loc="outside upper center", ncols=2, frameon=False, fontsize=8)
    return figure


def quantile_panel(effect: Effect, meaning: Meaning) -> Figure:
    """Draw one term of `quantile_plot`, for a page that names it."""
    figure = Figure((2.6, 1.6), layout="constrained")
    _draw_across(figure.add_subplot(), effect, meaning)
    return figure


def confidence(result: Result) -> str:
    return f"{100 * (1 - result.settings.alpha):g}%"


def _draw_across(axes: Axes, effect: Effect, meaning: Meaning) -> None:
    """A level without an estimate leaves a gap in the line."""
    levels = [each.quantile for each in effect.estimates]
    sizes = [math.nan if each.value is None else meaning.size(each.value) for each in effect.estimates]
    axes.axhline(0, color=RULE, linewidth=0.8)
    axes.plot(levels, sizes, color=_INK, linewidth=1.2)
    for each, size in zip(effect.estimates, sizes, strict=True):
        if interval := each.interval:
            ends = meaning.size(interval.lower), meaning.size(interval.upper)
            axes.vlines(each.quantile, *ends, color=_INK, alpha=0.3, linewidth=7)
        if each.value is None:
            place = axes.get_xaxis_transform()
            axes.text(each.quantile, 0.5, each.absence, transform=place, rotation=90, size=7, ha="center", va="center")
        else:
            axes.plot(each.quantile, size, "o", color=_INK, markersize=4, mfc=_INK if interval else "white")
    margin = 0.1 * (levels[-1] - levels[0] or 1)
    axes.set_xlim(levels[0] - margin, levels[-1] + margin)
    axes.margins(y=0.1)
    if len(levels) <= 5:
        axes.set_xticks(levels, [f"{level:g}" for level in levels])
    plain_axes(axes, axes.yaxis, meaning)


def _chosen(result: Result, terms: Sequence[str] | None) -> list[Effect]:
    if terms is None:
        intercept, *others = Profiles(result).readable()
        return leading(others, _MOST_DRAWN) or [intercept]
    if isinstance(terms, str) or not len(terms):
        raise InputError("terms must be a list of one or more names")
    named = {effect.name: effect for effect in effects_of(result)}
    if unknown := absent(terms, list(named)):
        raise InputError(f"{listing(unknown)} is neither in the model nor a target of inference")
    return [named[term] for term in terms]


def _name(meaning: Meaning) -> str:
    lines = (
        textwrap.fill(printable(text), 32, max_lines=2, placeholder="…") for text in (meaning.label, meaning.comparison)
    )
    return "\n".join(lines)


def plain_axes(axes: Axes, values: Axis, meaning: Meaning, *hidden: str) -> None:
    values.set_major_locator(MaxNLocator(5))
    unit = "%" if meaning.relative else ""
    values.set_major_formatter(FuncFormatter(lambda value, _: f"{value:z,.6g}{unit}"))
    axes.spines[:].set_color(RULE)
    axes.spines[["top", "right", *hidden]].set_visible(False)
    axes.tick_params(labelsize=8, color=RULE, length=2)
