"""The drawings of estimates with their intervals, across fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from ivformula.report.drawings import as_plain_text, figure_of, legend_above, name_ticks, new_axes, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

T = TypeVar("T")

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
    series: Sequence[tuple[str, Sequence[Estimate]]], rows: Sequence[str], subject: str, alpha: float, ax: Axes | None
) -> Figure:
    """A line for each of the `rows`. Series that share lines are set apart and get a legend."""
    places = [point.place for _, points in series for point in points]
    is_shared = len(series) > 1 and len(set(places)) < len(places)
    crowd = len(series) if is_shared else 1
    has_sets = any(point.robust_set is not None for _, points in series for point in points)
    ax = new_axes(ax, height=1.6 + (0.28 + 0.08 * has_sets) * len(rows) * max(crowd, 1.4))
    _estimates(ax, series, 0.7 / crowd, is_shared, alpha, upright=False)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(rows)), [wrapped(row, 34) for row in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(wrapped(subject + f", with {100 * (1 - alpha):g}% interval", 60))
    legend_above(ax, with_series=len(series) > 1 and list(rows) != [name for name, _ in series])
    return figure_of(ax)


def along_levels(
    series: Sequence[tuple[str, Sequence[Estimate]]],
    levels: Mapping[float, str],
    references: Sequence[Sequence[float]],
    titles: tuple[str, str],
    alpha: float,
    ax: Axes | None,
) -> Figure:
    """An event study: each series' estimates by level, and its `references` as hollow points at zero."""
    ax, places = new_axes(ax), sorted(levels)
    step = 0.5 * min(np.diff(places), default=1) / len(series)
    shifts, colors = _estimates(ax, series, step, True, alpha, upright=True)
    for i, omitted in enumerate(references):
        at, marker = np.add(omitted, shifts[i]), _MARKERS[i % len(_MARKERS)]
        ax.plot(at, np.zeros(len(at)), marker, color=colors[i], markerfacecolor="white", zorder=3)
    for place in dict.fromkeys(place for omitted in references for place in omitted):
        ax.axvline(place, color="0.6", linewidth=0.8, linestyle=":", zorder=0)
    if any(references):
        ax.plot([], [], "o", color="0.3", markerfacecolor="white", label="Reference")
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    name_ticks(ax, places, [levels[place] for place in places], most=16)
    ax.set(xlabel=wrapped(titles[0], 70), ylabel=wrapped(titles[1] + f", with {100 * (1 - alpha):g}% interval", 45))
    legend_above(ax, with_series=len(series) > 1)
    return figure_of(ax)


def _estimates(
    ax: Axes, series: Sequence[tuple[str, Sequence[Estimate]]], step: float, apart: bool, alpha: float, upright: bool
) -> tuple[list[float], list[str]]:
    """Draw points, intervals and sets, and return each series' shift from its places, and its colour."""
    shifts = [step * (i - (len(series) - 1) / 2) * apart for i in range(len(series))]
    colors, sets = [], []
    for i, (name, points) in enumerate(series):
        places, values, low, high = np.array([point[:4] for point in points], dtype=float).reshape(-1, 4).T
        places, reach = places + shifts[i], [values - low, high - values]
        x, y, yerr, xerr = (places, values, reach, None) if upright else (values, places, None, reach)
        bars = ax.errorbar(x, y, yerr, xerr, fmt=_MARKERS[i % len(_MARKERS)], capsize=3, label=as_plain_text(name))
        colors.append(bars[0].get_color())
        sets += [
            (p, at + 0.3 * step, colors[i]) for p, at in zip(points, places, strict=True) if p.robust_set is not None
        ]
    if sets:
        _sets(ax, sets, alpha, upright)
    return shifts, colors


def _sets(ax: Axes, sets: Sequence[tuple[Estimate, float, str]], alpha: float, upright: bool) -> None:
    """Thick bars, each with its test's name if those differ, and an arrow where one runs out of the picture."""

    def pair(along: T, across: T) -> tuple[T, T]:
        return (across, along) if upright else (along, across)

    ends = [0.0, *(ax.get_ylim() if upright else ax.get_xlim())]
    reach = 4 * np.ptp(ends)
    for point, _, _ in sets:
        ends += [end for piece in point.robust_set or () for end in piece if abs(end - point.value) < reach]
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
