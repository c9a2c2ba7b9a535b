"""What results save of the caller's functions and objects."""

import functools
import importlib
import pickle
import sys

import numpy as np
import pytest

import ivformula as ivf
from ivformula import errors
from tests.samples import close, sample

HELPERS = """
import threading
import own_base

LOCK = threading.Lock()

def power(v, p=2):
    return own_base.times(v, v ** (p - 1))

class Shifted:
    def __call__(self, v):
        return abs(v + 1)
"""


def test_own_code_is_saved_in_every_form(df, tmp_path, monkeypatch):
    (tmp_path / "own_base.py").write_text("def times(a, b): return a * b")
    (tmp_path / "own_helpers.py").write_text(HELPERS)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        own = importlib.import_module("own_helpers")
        scope = {"own": own, "cube": functools.partial(own.power, p=3), "shifted": own.Shifted(), "by": [own.power]}
        results = ivf.iv2sls("y ~ own.power(w1) + cube(w1) + shifted(w2) + by[0](w2)", df, eval_env=scope).fit()
        saved = pickle.dumps(results)
    del sys.modules["own_helpers"], sys.modules["own_base"]
    close(pickle.loads(saved).predict(df), results.fittedvalues)


@pytest.mark.parametrize(
    "source",
    [
        "def own(v): return v - table.w1.mean()",
        "own = (lambda held: lambda v: v - held.mean())(table.w1.to_numpy())",
        "def own(v, held=table.w1.tolist()): return v - sum(held) / len(held)",
    ],
)
def test_removing_data_keeps_no_rows_through_a_function(source):
    scope = {"table": sample(periods=200)}
    exec(source, scope)
    results = ivf.iv2sls("y ~ own(w1) | x ~ z1", scope["table"], eval_env=scope).fit()
    close(pickle.loads(pickle.dumps(results)).predict(scope["table"]), results.fittedvalues)
    results.remove_data()
    with pytest.warns(errors.IVWarning, match="own is not saved.*4,800 rows"):
        saved = pickle.dumps(results)
    assert len(saved) < 30_000
    with pytest.raises(errors.FormulaError, match="own, which could not be saved"):
        pickle.loads(saved).predict(scope["table"])


def test_removing_data_keeps_small_tables(df):
    prices = np.linspace(1, 2, 20)
    results = ivf.iv2sls("y ~ real(w1, t)", df, eval_env={"real": lambda v, t: v / prices[t]}).fit()
    expected = results.fittedvalues
    results.remove_data()
    close(pickle.loads(pickle.dumps(results)).predict(df), expected)
