import os

import pytest
from hypothesis import settings

from ivformula.algebra import columns
from ivformula.design import matrix
from tests.samples import sample

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def df():
    return sample()


@pytest.fixture
def always_sparse(monkeypatch):
    """Send small designs down the paths that are meant for many dummies."""
    monkeypatch.setattr(matrix, "SPARSE_COLUMNS", 1)
    monkeypatch.setattr(matrix, "SPARSE_CELLS", 1)
    monkeypatch.setattr(columns, "_WIDE", 1)


def pytest_configure():
    # Parallel workers inherit this. Each with its own BLAS threads, they would fight over the cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
