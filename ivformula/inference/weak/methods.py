"""The tests and sets that survive weak instruments, by name."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ivformula.algebra.rows import Array
from ivformula.errors import OptionError, UndefinedError, check_alpha, check_choice, listing
from ivformula.estimators.kclass import KClass
from ivformula.inference.confidence_set import ConfidenceSet
from ivformula.inference.hypothesis import HypothesisTest
from ivformula.inference.reduced_form import ReducedForm
from ivformula.inference.weak import anderson_rubin, conditional, tf

Test = Literal["ar", "k", "clr"]
# One value for all endogenous coefficients, or one for each.
Values: TypeAlias = "float | ArrayLike | Mapping[str, float]"

TITLES = {"ar": "Anderson-Rubin", "k": "K", "clr": "CLR", "tf": "tF"}


def weak_iv_test(form: ReducedForm, names: Sequence[str], value: Any, method: str, param: str | None) -> HypothesisTest:
    check_choice("method", method, get_args(Test))
    tested, values, null = hypothesis(names, value, param)
    if len(tested) < len(names):
        _check_only_ar(method, "test of one coefficient among several")
        return anderson_rubin.subvector_test(form, names.index(tested[0]), values[0], null)
    if method == "clr":
        if len(names) > 1:
            raise UndefinedError("The CLR test is for one endogenous regressor. Use method='ar' or method='k'.")
        return conditional.clr_test(form, values[0], null)
    return (anderson_rubin.ar_test if method == "ar" else conditional.k_test)(form, values, null)


def weak_iv_conf_set(
    form: ReducedForm, names: Sequence[str], method: str, alpha: float, param: str | None
) -> ConfidenceSet:
    check_choice("method", method, TITLES)
    check_alpha(alpha)
    title = TITLES[method]
    if len(names) > 1:
        _check_only_ar(method, "set with several endogenous regressors")
        title = f"{'subvector' if form.is_classical else 'projected'} {title}"
    param = chosen(names, param)
    if method == "ar":
        intervals = anderson_rubin.ar_set(form, alpha, names.index(param))
    elif method == "tf":
        variance = KClass().fit(form.system, form.spec).covariance.matrix[-1, -1]
        intervals = tf.tf_set(form, alpha, float(np.sqrt(variance)))
    else:
        intervals = (conditional.k_set if method == "k" else conditional.clr_set)(form, alpha)
    return ConfidenceSet(intervals, alpha, title, param)


def chosen(names: Sequence[str], param: str | None) -> str:
    """The endogenous regressor that is meant."""
    if param is None and len(names) > 1:
        raise OptionError(f"There are several endogenous regressors ({listing(names)}). Name one with param=.")
    param = names[0] if param is None else param
    check_choice("endogenous regressor", param, names)
    return param


def hypothesis(names: Sequence[str], value: Any, param: str | None) -> tuple[list[str], Array, str]:
    """The tested coefficients, their values, and the null in words."""
    tested = list(names) if param is None else [chosen(names, param)]
    if isinstance(value, Mapping | pd.Series):
        given = {chosen(names, str(name)): number for name, number in value.items()}
        if len(given) not in (1, len(names)) or (param is not None and list(given) != tested):
            raise OptionError(f"value must name one endogenous regressor, or all of {listing(names)}.")
        tested = [name for name in names if name in given]
        value = [given[name] for name in tested]
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), len(tested))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise OptionError(f"value must be a finite number, or one for each of {listing(tested)}; got {value!r}.")
    return tested, values, ", ".join(f"{name} = {number:g}" for name, number in zip(tested, values, strict=True))


def _check_only_ar(method: str, what: str) -> None:
    if method != "ar":
        raise UndefinedError(
            f"There is no {TITLES[method]} {what} that holds when the others are weakly identified. Use method='ar'."
        )
