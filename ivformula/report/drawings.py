"""The drawings. Each takes plain values and axes, or None for a new figure, and returns the figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivformula.errors import require

_MARKERS = "osD^vP"


def coefficients(models: Mapping[str, pd.DataFrame], alpha: float, ax: Any) -> Any:
    """Each frame has a row for each term, with `estimate`, `conf_low` and `conf_high`."""
    terms = list(dict.fromkeys(term for frame in models.values() for term in frame.index))
    ax = new_axes(ax, height=1.6 + 0.28 * len(terms) * max(len(models), 2))
    for i, (name, frame) in enumerate(models.items()):
        places = [i if len(terms) == 1 else terms.index(t) + 0.7 * ((i + 0.5) / len(models) - 0.5) for t in frame.index]
        reach = [frame.estimate - frame.conf_low, frame.conf_high - frame.estimate]
        ax.errorbar(
            frame.estimate, places, xerr=reach, fmt=_MARKERS[i % len(_MARKERS)], capsize=3, label=as_plain_text(name)
        )
    labels = list(models) if len(terms) == 1 else terms
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(labels)), [as_plain_text(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    subject = f"Coefficient of {terms[0]}" if len(terms) == 1 else "Coefficient"
    ax.set_xlabel(as_plain_text(f"{subject}, with {100 * (1 - alpha):g}% interval"))
    if len(terms) > 1 and len(models) > 1:
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax.figure


def partial_regression(
    x: NDArray[Any], y: NDArray[Any], mass: NDArray[Any], bins: int, labels: Sequence[str], ax: Any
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
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, slope * ends, color="C1", label=f"Slope {slope:.4g}")
    ax.set(title=as_plain_text(labels[0]), xlabel=as_plain_text(labels[1]), ylabel=as_plain_text(labels[2]))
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
        for low, high in sets[method]:
            if high >= left and low <= right:
                ax.plot(
                    [max(low, left), min(high, right)], [depth] * 2, color=color, linewidth=4, solid_capstyle="butt"
                )
            for runs_on, edge, marker in ((low < left, left, "<"), (high > right, right, ">")):
                if runs_on:
                    ax.plot(edge, depth, marker=marker, color=color, clip_on=False)
    ax.axhline(alpha, color="0.5", linewidth=0.8)
    ax.set(xlim=(left, right), yticks=np.linspace(0, 1, 6), ylabel="p value")
    ax.set_xlabel(as_plain_text(f"Coefficient of {name}; the bars are {100 * (1 - alpha):g}% confidence sets"))
    ax.legend(frameon=False)
    return ax.figure


def influence(changes: pd.Series, unit: str, n_labelled: int, ax: Any) -> Any:
    ax, places, values = new_axes(ax), np.arange(len(changes)), changes.to_numpy()
    if len(changes) <= 300:
        ax.vlines(places, 0, values, color="0.75", linewidth=0.8, zorder=0)
    ax.scatter(places, values, s=14 if len(changes) <= 300 else 5, linewidths=0, rasterized=len(changes) > 10_000)
    for i in np.argsort(-np.nan_to_num(np.abs(values)))[:n_labelled]:
        ax.annotate(
            as_plain_text(changes.index[i]), (i, values[i]), xytext=(4, 2), textcoords="offset points", fontsize=8
        )
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(
        xlabel=as_plain_text(f"{unit}, in order"),
        ylabel=as_plain_text(f"Influence on the coefficient of {changes.name}"),
    )
    return ax.figure


def new_axes(ax: Any, height: float = 4.2) -> Any:
    """The axes given, or those of a new figure."""
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(figsize=(6.4, height), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_plain_text(label: Any) -> str:
    """matplotlib would typeset between dollar signs, and hide a legend entry that opens with an underscore."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text
