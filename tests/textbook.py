"""Dense textbook formulas, with n by n matrices and no care for speed. They share no code with the package."""

import numpy as np
from numpy.linalg import inv, pinv


def matrices(df, endogenous=("x",), instruments=("z1", "z2", "z3"), controls=("w1", "w2")):
    """y, the regressors, all instruments, and the controls."""
    w = np.column_stack([np.ones(len(df)), df[list(controls)]])
    return df.y.to_numpy(), np.hstack([w, df[list(endogenous)]]), np.hstack([w, df[list(instruments)]]), w


def projection(a):
    return a @ pinv(a, rcond=1e-11)


def annihilator(a):
    return np.eye(len(a)) - projection(a)


def liml_kappa(y, x, z, w):
    both = np.column_stack([y, x[:, w.shape[1] :]])
    return np.linalg.eigvals(inv(both.T @ annihilator(z) @ both) @ both.T @ annihilator(w) @ both).real.min()


def kclass(y, x, z, kappa=1.0):
    """The coefficients and the bread."""
    weighted = x - kappa * (x - z @ np.linalg.lstsq(z, x, rcond=None)[0])
    bread = inv(weighted.T @ x)
    return bread @ weighted.T @ y, bread


def kernel(df, kind, k, leverage=None):
    """The n by n weights of the products of scores, small-sample factor included, and without it."""
    n, g, t = len(df), df.g.to_numpy(), df.t.to_numpy()

    def same(codes):
        return (codes[:, None] == codes) * 1.0

    def factor(codes):
        count = len(set(codes))
        return count / (count - 1) * (n - 1) / (n - k)

    def bartlett(time, lags):
        return np.clip(1 - np.abs(time[:, None] - time) / (lags + 1), 0, None)

    if kind in ("HC2", "HC3"):
        plain = np.diag((1 - leverage) ** -{"HC2": 1.0, "HC3": 2.0}[kind])
        return plain, plain
    both = g * 1000 + t
    terms = {
        "HC0": [(1, np.eye(n))],
        "HC1": [(n / (n - k), np.eye(n))],
        "cluster": [(factor(g), same(g))],
        "two-way": [(factor(g), same(g)), (factor(t), same(t)), (factor(both), -same(both))],
        "HAC": [(1, bartlett(np.arange(n), 3))],
        "panel": [(n / (n - k), same(g) * bartlett(t, 2))],
        "groupsum": [(factor(t), bartlett(t, 2))],
    }[kind]
    return sum(c * matrix for c, matrix in terms), sum(matrix for _, matrix in terms)


def meat(basis, residuals, weights):
    scores = basis * residuals[:, None]
    return scores.T @ weights @ scores


def gmm(y, x, z, weight):
    return inv(x.T @ z @ weight @ z.T @ x) @ x.T @ z @ weight @ z.T @ y


def jackknife(df, estimate, by="g"):
    full = estimate(df)
    changes = np.array([estimate(df[df[by] != label]) - full for label in df[by].unique()])
    return changes.T @ changes * (len(changes) - 1) / len(changes)
