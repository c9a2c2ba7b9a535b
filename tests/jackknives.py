"""The jackknife's matrices written out, n by n, for `y ~ w1 + controls | x ~ C(judge) + z1 + z3` with weights wt."""

import numpy as np
import pandas as pd
from numpy.linalg import inv, pinv

from tests import textbook


class DenseJackknife:
    """Everything is scaled by the root of the weights. `own` marks the pairs of rows in one unit."""

    def __init__(self, df, controls, by=None, method="ujive-partial", more_controls=()):
        self.root = np.sqrt(df.wt.to_numpy())[:, None]
        w = np.column_stack([df.w1, *(pd.get_dummies(df[name]) for name in controls), *more_controls])
        self.w = w.astype(float) * self.root
        z = np.column_stack([self.w, pd.get_dummies(df.judge) * self.root, df[["z1", "z3"]] * self.root])
        identity = np.eye(len(df))
        self.own = own = identity if by is None else (df[by].to_numpy()[:, None] == df[by].to_numpy()) * 1.0
        self.mw, self.m = mw, m = textbook.annihilator(self.w), textbook.annihilator(z)
        self.h, self.inverse = h, inverse = mw - m, pinv(m * own, 1e-9, hermitian=True)
        self.unbiased = h - (h * own) @ inverse @ m
        self.g = {
            "ujive-partial": lambda: mw @ self.unbiased,
            "ujive": lambda: self.unbiased,
            "jive1": lambda: mw @ (identity - inverse @ m),
            "ijive": lambda: mw @ (identity - inv(identity - h * own) @ m),
        }[method]()

    def scaled(self, values):
        return np.asarray(values, dtype=float).reshape(len(self.root), -1) * self.root

    def slopes(self, x, y):
        return np.linalg.solve((self.g @ x).T @ x, (self.g @ x).T @ y)

    def scores(self, x, u):
        return self.g @ x * (self.mw @ u) + self.g.T @ u * (self.m @ x)

    def score_test(self, df, value):
        x, e = self.scaled(df.x), self.mw @ self.scaled(df.y - value * df.x)
        scores = self.scores(x, e)
        return (((self.g @ x).T @ e) ** 2 / (scores.T @ self.own @ scores)).item()
