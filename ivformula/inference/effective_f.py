"""The effective F of Montiel Olea and Pflueger (2013), "A robust test for weak instruments".

Its null is that the Nagar bias exceeds a share of its worst case. The critical values come from Patnaik's
approximation by a noncentral chi-squared.
"""

import numpy as np
from scipy import optimize, stats

from ivformula.inference.reduced_form import ReducedForm

TOLERATED_BIASES = (0.05, 0.1, 0.2, 0.3)

_REGRESSOR = np.array([1.0, 0.0])


def effective_f(form: ReducedForm) -> float:
    if np.linalg.norm(form.residual_root[:, 0]) < 1e-9:
        return np.inf
    return float(np.sum(form.coefficients[:, 0] ** 2) / np.trace(form.variance(_REGRESSOR)))


def critical_values(form: ReducedForm, *, liml: bool) -> dict[float, float]:
    variance = form.variance(_REGRESSOR)
    shares = np.linalg.eigvalsh(variance) / np.trace(variance)
    bound, values = _bias_bound(form, liml), {}
    for bias in TOLERATED_BIASES:
        x = bound / bias
        df = (1 + 2 * x) / (shares @ shares + 2 * x * shares[-1])
        values[bias] = float(stats.ncx2.ppf(0.95, df, max(x * df, 1e-12)) / df)
    return values


def _bias_bound(form: ReducedForm, liml: bool) -> float:
    """The largest Nagar bias relative to the benchmark, over all coefficients and first-stage directions."""
    joint, errors = form.joint(), form.error_variance
    traces = np.einsum("iaja->ij", joint)
    # In these coordinates the benchmark is the same at every angle.
    slope = traces[0, 1] / traces[0, 0]
    rest = np.sqrt(max(traces[1, 1] - slope * traces[0, 1], 1e-14 * traces[0, 0]))
    axes = np.array([[1 / np.sqrt(traces[0, 0]), 0], [-slope / rest, 1 / rest]])

    def bias(angle: float) -> float:
        b = np.array([np.cos(angle), np.sin(angle)]) @ axes
        mixed = np.tensordot(b, joint[:, :, 0], 1)
        matrix, trace = mixed + mixed.T, np.trace(mixed)
        if liml:
            own = np.einsum("i,iajb,j->ab", b, joint, b) * (b @ errors[0]) / (b @ errors @ b)
            matrix, trace = matrix - own, trace - np.trace(own)
        return float(np.max(np.abs(trace - np.linalg.eigvalsh(matrix))) / np.sqrt(traces[0, 0]))

    angles, step = np.linspace(0, np.pi, 48, endpoint=False, retstep=True)
    biases = [bias(angle) for angle in angles]
    best = angles[np.argmax(biases)]
    search = optimize.minimize_scalar(lambda angle: -bias(angle), bounds=(best - step, best + step), method="bounded")
    return max(*biases, -search.fun)
