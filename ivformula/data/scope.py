"""The names that a formula may use besides columns: built-in transforms and the caller's own."""

from __future__ import annotations

import inspect
import pickle
import sys
import sysconfig
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ivformula.algebra.linalg import check_memory
from ivformula.errors import FormulaError, OptionError, warn

# A caller's `C = 10` or `I = np.eye(3)` must not shadow the formula language.
RESERVED = frozenset({"C", "I", "factor", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff"})
BASES = frozenset({"poly", "bs", "cr", "cs", "cc"})

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


@dataclass(frozen=True, eq=False)
class Categorised:
    """What `C(...)` and `factor(...)` return."""

    data: Any
    contrasts: Any = None
    levels: Any = None


@dataclass(frozen=True, eq=False)
class SavedScope(Mapping[str, Any]):
    """The caller's objects in a saved model. They are unpickled on first use, so all else loads without them."""

    pickles: dict[str, bytes | None]
    python: str

    @classmethod
    def of(cls, label: str, scope: Mapping[str, Any]) -> SavedScope:
        if isinstance(scope, SavedScope):
            return scope
        return cls({name: _pickled(label, name, value) for name, value in scope.items()}, _PYTHON)

    def __getitem__(self, name: str) -> Any:
        saved = self.pickles[name]
        remedy = "Fit again, or predict from the regressors' columns with transform=False."
        # Functions are saved as bytecode, which another Python would misread.
        if saved is None or (self.python != _PYTHON and b"CodeType" in saved):
            reason = "could not be saved" if saved is None else f"was saved under Python {self.python}"
            raise FormulaError(f"The formula uses {name}, which {reason}. {remedy}")
        try:
            return pickle.loads(saved)
        except (ImportError, AttributeError) as error:
            raise FormulaError(f"The formula uses {name}, which cannot be loaded here: {error}. {remedy}") from error

    def __iter__(self) -> Iterator[str]:
        return iter(self.pickles)

    def __len__(self) -> int:
        return len(self.pickles)


def _pickled(label: str, name: str, value: Any) -> bytes | None:
    """Installed code is saved by its name; the caller's own goes along, as it may not be importable later."""
    import cloudpickle

    module = sys.modules.get(getattr(value, "__module__", None) or "")
    installed = tuple(sysconfig.get_path(place) for place in ("stdlib", "purelib", "platlib"))
    is_own = inspect.isfunction(value) and not (getattr(module, "__file__", None) or installed[0]).startswith(installed)
    by_value = (
        module if is_own and module and module.__name__ not in cloudpickle.list_registry_pickle_by_value() else None
    )
    try:
        if by_value:
            cloudpickle.register_pickle_by_value(by_value)
        return cloudpickle.dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        warn(f"{name} cannot be saved ({error}), so the loaded results cannot compute {label} on new rows.")
        return None
    finally:
        if by_value:
            cloudpickle.unregister_pickle_by_value(by_value)


def capture(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The caller's names; `depth` counts the frames between this function's caller and theirs."""
    if eval_env is None or isinstance(eval_env, int):
        if eval_env == -1:
            return {}
        try:
            frame = sys._getframe(1 + depth + (eval_env or 0))
        except ValueError:
            raise OptionError(f"eval_env={eval_env} points past the outermost caller.") from None
        return ChainMap(dict(frame.f_locals), frame.f_globals)
    names = getattr(eval_env, "namespace", eval_env)
    if not hasattr(names, "__getitem__") or isinstance(names, str):
        raise OptionError("eval_env must be a number of frames up the stack, or a mapping of names.")
    return names


@cache
def transforms() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    # lag would reach across dropped rows, hashed brings an encoder of its own, and exp10 there is x ** 10.
    kept = {name: value for name, value in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")}
    helpers = {"_number_": _number, "_truth_": _truth, "exp10": lambda x: 10.0**x, "sqrt": np.sqrt}
    return {**kept, **helpers, "C": Categorised, "factor": Categorised}


def check_basis_size(label: str, n_rows: int, n_columns: float) -> None:
    check_memory(3 * n_rows * n_columns, label, "Ask for fewer columns.")


def _number(value: Any) -> Any:
    """Truth values add up as 0 and 1, where numpy would take their logical or."""
    return value.astype(float) if getattr(getattr(value, "dtype", None), "kind", "") == "b" else value


def _truth(value: Any) -> Any:
    if not isinstance(value, pd.Series | np.ndarray) or value.dtype.kind != "f":
        return value
    if not np.all((value == 0) | (value == 1)):
        raise ValueError("&, | and ~ need true or false values; put each comparison in parentheses")
    return value != 0
