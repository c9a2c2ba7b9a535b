"""Turn a test into a set on the whole real line.

A value b of coefficient j is placed at t = (b - estimate) in the reduced form's units, and t at the angle
arctan t. The line then closes into a circle, on which both infinities are one point that can be tested.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import optimize

from ivformula.algebra.rows import Array
from ivformula.inference.reduced_form import ReducedForm

Intervals = list[tuple[float, float]]
EVERYTHING = (-np.inf, np.inf)

# From angles to numbers that are at least zero where the test accepts.
Margin = Callable[[Array], Array]


def directions_at(angles: Array) -> Array:
    """The direction of e - t x at each angle, with unit length."""
    return np.stack([-np.sin(angles), np.cos(angles)], axis=-1)


def angle_of(form: ReducedForm, value: float, j: int = 0) -> float:
    """Where a value of coefficient j lies on the circle."""
    return np.arctan((value - form.estimate[j]) * form.scale[j] / form.scale[-1])


def to_coefficients(form: ReducedForm, intervals: Iterable[tuple[float, float]], j: int = 0) -> Intervals:
    center, unit = float(form.estimate[j]), float(form.scale[-1] / form.scale[j])
    return [(center + unit * float(low), center + unit * float(high)) for low, high in intervals]


def quadratic_set(matrix: Array) -> Intervals:
    """The t for which the quadratic form of a 2 by 2 matrix in (-t, 1) is at most zero."""
    a, b, c = matrix[0, 0], matrix[0, 1], matrix[1, 1]
    discriminant = b * b - a * c
    if discriminant <= 0:
        return [EVERYTHING] if a < 0 or (a == 0 and c <= 0) else []
    # The root that needs no subtraction gives the other by their product.
    far = b + np.copysign(np.sqrt(discriminant), b)
    if a == 0:
        return [(c / far, np.inf) if b > 0 else (-np.inf, c / far)]
    low, high = sorted((far / a, c / far))
    return [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]


def union(*sets: Intervals) -> Intervals:
    merged: Intervals = []
    for low, high in sorted(interval for intervals in sets for interval in intervals):
        if merged and low <= merged[-1][1]:
            low, high = merged[-1][0], max(high, merged.pop()[1])
        merged.append((low, high))
    return merged


def covering_angles(form: ReducedForm, count: int, j: int = 0) -> Array:
    """Angles that are dense on each scale where a statistic turns: of the standard error, data and errors."""
    width = np.sqrt(form.system.nobs**-1 / np.sum(form.coefficients[:, j] ** 2))
    reach = np.arcsinh(1e3 / min(width, 1.0))
    even = np.linspace(-np.pi / 2, np.pi / 2, count // 3 + 2)[1:-1]
    errors = form.error_variance[np.ix_([j, -1], [j, -1])]
    slope = errors[0, 1] / max(errors[0, 0], 1e-300)
    spread = np.sqrt(max(errors[1, 1] - slope * errors[0, 1], 0) / max(errors[0, 0], 1e-300))
    near = min(width, 1.0) * np.sinh(np.linspace(-reach, reach, count | 1))
    return np.unique(np.concatenate([even, np.arctan(near), np.arctan(slope + spread * np.tan(even))]))


def roots(function: Margin, angles: Array, values: Array, tolerance: float = 1e-15) -> list[float]:
    """One root between each pair of neighbouring angles where the values change sign."""

    def scalar(angle: float, i: int) -> float:
        # The ends keep the values they were bracketed by, whatever rounding does on a second look.
        known = values[i] if angle == angles[i] else values[i + 1] if angle == angles[i + 1] else None
        value = function(np.array([angle]))[0] if known is None else known
        return float(value) or 1e-300

    changes = np.flatnonzero((values[:-1] >= 0) != (values[1:] >= 0))
    return [optimize.brentq(scalar, angles[i], angles[i + 1], args=(i,), xtol=tolerance, maxiter=500) for i in changes]


def accepted_set(
    margin: Margin, angles: Sequence[float] | Array, *, smooth: bool = True, tolerance: float = 1e-15, edge: float = 0
) -> Intervals:
    """Bracket every change of sign around the circle and find its root.

    For a `smooth` margin, each peak below zero and each trough above it is searched for a piece or a gap
    narrower than the angles' spacing. The test at infinity is made `edge` short of it.
    """
    end = np.pi / 2 - edge
    nodes = np.unique(np.concatenate([[-end, end], np.clip(angles, -end, end)]))
    values = margin(nodes)
    if smooth:
        turns = [_turning_point(margin, nodes[i - 1], nodes[i + 1], np.sign(values[i])) for i in _near_misses(values)]
        nodes, order = np.unique(np.append(nodes, turns), return_index=True)
        values = np.append(values, margin(np.array(turns)) if turns else [])[order]
    ends = [
        *[-np.inf] * int(values[0] >= 0),
        *np.tan(roots(margin, nodes, values, tolerance)),
        *[np.inf] * int(values[-1] >= 0),
    ]
    return list(zip(ends[::2], ends[1::2], strict=True))


def _near_misses(values: Array) -> Array:
    """Where the margin turns back from zero, having moved toward it by a fair part of what remains."""
    size, sign = np.abs(values), values >= 0
    left, middle, right = size[:-2], size[1:-1], size[2:]
    same_side = (sign[:-2] == sign[1:-1]) & (sign[1:-1] == sign[2:])
    return 1 + np.flatnonzero(
        same_side & (middle <= left) & (middle < right) & (np.maximum(left, right) > 1.02 * middle)
    )


def _turning_point(margin: Margin, low: float, high: float, sign: float) -> float:
    search = optimize.minimize_scalar(
        lambda step: sign * margin(np.array([low + step]))[0],
        bounds=(0, high - low),
        method="bounded",
        options={"xatol": 1e-6 * (high - low)},
    )
    return low + search.x
