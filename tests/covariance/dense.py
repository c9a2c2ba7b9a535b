"""Estimates and covariances under any n by n weights of the products of scores."""

import numpy as np
from numpy.linalg import inv

from tests import textbook
from tests.samples import close


def bartlett(time, maxlags):
    time = np.asarray(time, dtype=float)
    return np.clip(1 - np.abs(time[:, None] - time) / (maxlags + 1), 0, None)


def same(labels):
    labels = np.asarray(labels)
    return labels[:, None] == labels


def check_2sls(results, df, ties, factor=None, weights=None):
    """Hold a fit of `samples.ONE` to the sandwich; the factor is n/(n - k) unless given."""
    root = np.ones(len(df)) if weights is None else np.sqrt(df[weights].to_numpy())
    y, x, z, _ = ((part.T * root).T for part in textbook.matrices(df))
    params, bread = textbook.kclass(y, x, z)
    meat = textbook.meat(z @ np.linalg.lstsq(z, x, rcond=None)[0], y - x @ params, ties)
    close(results.cov_params(), bread @ meat @ bread * (factor or len(df) / (len(df) - 4)))


def check_gmm(results, df, ties):
    y, x, z, _ = textbook.matrices(df)
    weight = inv(textbook.meat(z, y - x @ textbook.kclass(y, x, z)[0], ties))
    params = textbook.gmm(y, x, z, weight)
    moments = z.T @ (y - x @ params)
    close(results.params, params)
    close(results.overid_test().statistic, moments @ weight @ moments)
