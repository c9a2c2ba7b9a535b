"""The drawings. Each takes plain values and axes, or None for a new figure, and returns the figure."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivformula.errors import require
from ivformula.report.math import Math, as_label, pieces, spelled_out

_MARKERS = "osD^vP"


class Estimate(NamedTuple):
    """A point at a `place` on the other axis, with its Wald interval and perhaps a set beside it."""

    place: float
    value: float
    low: float
    high: float
    robust_set: Sequence[tuple[float, float]] | None = None
    test: str = ""


def coefficients(
    series: Sequence[tuple[str, Sequence[Estimate]]], rows: Sequence[str], subject: str, alpha: float, ax: Any
) -> Any:
    """A line for each of the `rows`. Series that share lines are set apart and get a legend."""
    places = [point.place for _, points in series for point in points]
    is_shared = len(series) > 1 and len(set(places)) < len(places)
    crowd = len(series) if is_shared else 1
    has_sets = any(point.robust_set is not None for _, points in series for point in points)
    ax = new_axes(ax, height=1.6 + (0.28 + 0.08 * has_sets) * len(rows) * max(crowd, 1.4))
    _estimates(ax, series, 0.7 / crowd, is_shared, alpha, upright=False)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(rows)), [_wrapped(row, 34) for row in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(_wrapped(subject + f", with {100 * (1 - alpha):g}% interval", 60))
    _legend_above(ax, with_series=len(series) > 1 and list(rows) != [name for name, _ in series])
    return ax.figure


def along_levels(
    series: Sequence[tuple[str, Sequence[Estimate]]],
    levels: Mapping[float, str],
    references: Sequence[Sequence[float]],
    titles: tuple[str, str],
    alpha: float,
    ax: Any,
) -> Any:
    """An event study: each series' estimates by level, and its `references` as hollow points at zero."""
    ax, places = new_axes(ax), sorted(levels)
    step = 0.5 * min(np.diff(places), default=1) / len(series)
    shifts, colors = _estimates(ax, series, step, True, alpha, upright=True)
    for i, omitted in enumerate(references):
        style = {"color": colors[i], "markerfacecolor": "white", "linestyle": "none", "zorder": 3}
        ax.plot(np.add(omitted, shifts[i]), np.zeros(len(omitted)), marker=_MARKERS[i % len(_MARKERS)], **style)
    for place in dict.fromkeys(place for omitted in references for place in omitted):
        ax.axvline(place, color="0.6", linewidth=0.8, linestyle=":", zorder=0)
    if any(references):
        ax.plot([], [], "o", color="0.3", markerfacecolor="white", label="Reference")
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    _name_ticks(ax, places, [levels[place] for place in places], most=16)
    ax.set(xlabel=_wrapped(titles[0], 70), ylabel=_wrapped(titles[1] + f", with {100 * (1 - alpha):g}% interval", 45))
    _legend_above(ax, with_series=len(series) > 1)
    return ax.figure


def partial_regression(
    x: NDArray[Any],
    y: NDArray[Any],
    mass: NDArray[Any],
    bins: int,
    labels: Sequence[str],
    ax: Any,
    names: Sequence[object] = (),
) -> Any:
    """Points, or their means in `bins` of equal weight, with the line through the origin that fits all rows."""
    ax, slope = new_axes(ax), np.sum(mass * x * y) / np.sum(mass * x * x)
    if bins:
        _, ranks = np.unique(np.round(x / np.abs(x).max(), 10), return_inverse=True)
        weights = np.bincount(ranks, mass)
        codes = ((np.cumsum(weights) - weights / 2) / weights.sum() * bins).astype(int)[ranks]
        totals = np.bincount(codes, mass)
        x, y = (np.bincount(codes, mass * values)[totals > 0] / totals[totals > 0] for values in (x, y))
    ax.scatter(x, y, s=28 if bins else 10, alpha=1 if bins else 0.45, linewidths=0, label="Bin means" if bins else None)
    for name, point in zip(names, zip(x, y, strict=True), strict=False):
        ax.annotate(as_plain_text(name), point, xytext=(3, 1), textcoords="offset points", fontsize=7)
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, slope * ends, color="C1", label=f"Slope {slope:.4g}")
    ax.set(title=as_plain_text(labels[0]), xlabel=_wrapped(labels[1], 70), ylabel=_wrapped(labels[2], 45))
    ax.legend(frameon=False)
    return ax.figure


def pvalue_curves(
    curves: pd.DataFrame, sets: Mapping[str, Sequence[tuple[float, float]]], alpha: float, name: str, ax: Any
) -> Any:
    """A curve for each column; under the axis, a bar for each set, with an arrow where it runs on."""
    ax, (left, right) = new_axes(ax), curves.index[[0, -1]]
    for i, (method, pvalues) in enumerate(curves.items()):
        color, depth = f"C{i}", -0.05 * (i + 1)
        ax.plot(curves.index, pvalues, color=color, linestyle=["-", "--", "-.", ":"][i % 4], label=method)
        for low, high in sets[str(method)]:
            if high >= left and low <= right:
                ax.plot(
                    [max(low, left), min(high, right)], [depth] * 2, color=color, linewidth=4, solid_capstyle="butt"
                )
            for runs_on, edge, marker in ((low < left, left, "<"), (high > right, right, ">")):
                if runs_on:
                    ax.plot(edge, depth, marker=marker, color=color, clip_on=False)
    ax.axhline(alpha, color="0.5", linewidth=0.8)
    ax.set(xlim=(left, right), yticks=np.linspace(0, 1, 6), ylabel="p value")
    ax.set_xlabel(_wrapped("Coefficient of " + name + f"; the bars are {100 * (1 - alpha):g}% confidence sets", 75))
    _legend_above(ax, with_series=False)
    return ax.figure


def influence(changes: pd.Series, name: str, unit: str | None, n_labelled: int, ax: Any) -> Any:
    """The axis names the clusters, or the rows, of a `unit`; without one it counts the rows."""
    ax, places, values = new_axes(ax), np.arange(len(changes)), changes.to_numpy()
    if len(changes) <= 300:
        ax.vlines(places, 0, values, color="0.75", linewidth=0.8, zorder=0)
    ax.scatter(places, values, s=14 if len(changes) <= 300 else 5, linewidths=0, rasterized=len(changes) > 10_000)
    for i in np.argsort(-np.nan_to_num(np.abs(values)))[:n_labelled]:
        ax.annotate(
            as_plain_text(changes.index[i]), (i, values[i]), xytext=(4, 2), textcoords="offset points", fontsize=8
        )
    ax.axhline(0, color="0.4", linewidth=0.8)
    if unit is None:
        ax.xaxis.get_major_locator().set_params(integer=True)
    else:
        _name_ticks(ax, places.tolist(), list(changes.index), most=52)
    ax.set_xlabel(as_plain_text("Rows, in order" if unit is None else unit))
    ax.set_ylabel(_wrapped("Influence on the coefficient of " + name, 45))
    return ax.figure


def new_axes(ax: Any, height: float = 4.2) -> Any:
    """The axes given, or those of a new figure."""
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(figsize=(6.4, height), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_plain_text(label: object) -> str:
    """Only `Math` is typeset. matplotlib would read dollar signs so, and hide a legend entry with a leading `_`."""
    text = "".join(_typeset(s) if is_math else s.replace("$", r"\$") for s, is_math in pieces(as_label(label)))
    return " " + text if text.startswith("_") else text


def _typeset(source: str) -> str:
    """matplotlib knows a part of LaTeX, and would fail on the rest only when the figure is drawn."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(f"${source}$")
    except ValueError:
        return spelled_out(source).replace("$", r"\$")
    return f"${source}$"


def _wrapped(label: str, width: int) -> str:
    """In lines of about `width` characters, broken at spaces outside formulas."""
    lines = [""]
    for source, is_math in pieces(label):
        for word in [Math(source)] if is_math else re.split("(?= )", source):
            if not is_math and word.startswith(" ") and lines[-1] and len(lines[-1] + word) > width:
                lines.append(word[1:])
            else:
                lines[-1] += word
    return "\n".join(map(as_plain_text, lines))


def _estimates(
    ax: Any, series: Sequence[tuple[str, Sequence[Estimate]]], step: float, apart: bool, alpha: float, upright: bool
) -> tuple[list[float], list[str]]:
    """Draw points, intervals and sets, and return each series' shift from its places, and its colour."""
    shifts = [step * (i - (len(series) - 1) / 2) * apart for i in range(len(series))]
    colors, sets = [], []
    for i, (name, points) in enumerate(series):
        places, values, low, high = np.array([point[:4] for point in points], dtype=float).reshape(-1, 4).T
        places, reach = places + shifts[i], [values - low, high - values]
        style = {"fmt": _MARKERS[i % len(_MARKERS)], "capsize": 3, "label": as_plain_text(name)}
        bars = (
            ax.errorbar(places, values, reach, **style)
            if upright
            else ax.errorbar(values, places, None, reach, **style)
        )
        colors.append(bars[0].get_color())
        sets += [
            (p, at + 0.3 * step, colors[i]) for p, at in zip(points, places, strict=True) if p.robust_set is not None
        ]
    if sets:
        _sets(ax, sets, alpha, upright)
    return shifts, colors


def _sets(ax: Any, sets: Sequence[tuple[Estimate, float, str]], alpha: float, upright: bool) -> None:
    """Thick bars, each with its test's name if those differ, and an arrow where one runs out of the picture."""

    def pair(along: object, across: object) -> tuple[object, object]:
        return (across, along) if upright else (along, across)

    ends = [0.0, *(ax.get_ylim() if upright else ax.get_xlim())]
    reach = 4 * np.ptp(ends)
    ends += [
        end
        for point, _, _ in sets
        for piece in point.robust_set or ()
        for end in piece
        if abs(end - point.value) < reach
    ]
    left, right = min(ends) - 0.04 * np.ptp(ends), max(ends) + 0.04 * np.ptp(ends)
    tests = {point.test for point, _, _ in sets}
    for point, place, color in sets:
        for low, high in point.robust_set or ():
            if high >= left and low <= right:
                bar = pair([max(low, left), min(high, right)], [place] * 2)
                ax.plot(*bar, color=color, linewidth=4, alpha=0.5, solid_capstyle="butt")
            for runs_on, edge, markers in ((low < left, left, "<v"), (high > right, right, ">^")):
                if runs_on:
                    ax.plot(*pair(edge, place), marker=markers[upright], color=color, clip_on=False)
        if remark := " ".join([point.test] * (len(tests) > 1) + ["set is empty"] * (not point.robust_set)):
            ax.annotate(remark, pair(point.value, place), (3, -4), textcoords="offset points", va="top", fontsize=7)
    (ax.set_ylim if upright else ax.set_xlim)(left, right)
    test = tests.pop() if len(tests) == 1 else "robust"
    ax.plot([], [], color="0.4", linewidth=4, alpha=0.5, label=f"{100 * (1 - alpha):g}% {test} set")


def _legend_above(ax: Any, with_series: bool) -> None:
    handles = [*ax.containers * with_series, *(line for line in ax.lines if not line.get_label().startswith("_"))]
    if handles:
        columns = min(max(80 // (max(len(handle.get_label()) for handle in handles) + 6), 1), 4)
        ax.legend(handles=handles, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=columns)


def _name_ticks(ax: Any, places: Sequence[float], names: Sequence[object], most: int) -> None:
    """Name every place, or evenly spaced ones of too many, and turn the names if they would run together."""
    every = -(-len(places) // most)
    texts = [as_plain_text(name) for name in names[::every]]
    is_crowded = len(texts) * (max(map(len, texts)) + 1) > 70
    ax.set_xticks(
        places[::every], texts, **({"rotation": 90, "fontsize": 7 if len(texts) > 30 else 9} if is_crowded else {})
    )
