"""Our bases on statsmodels' classes. Every underscore name of statsmodels that we use stands here."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper, Model

from ivformula.algebra.rows import Array

if TYPE_CHECKING:
    from typing_extensions import Self


class BareModel(Model):
    """A model that does not run statsmodels' initialiser, and so has no keywords for it to remember."""

    _init_keys = ()


class LabelledResults(LikelihoodModelResults, LikelihoodResultsWrapper):
    """One object is both the results and their wrapper, so that `isinstance`, `help` and editors see its members."""

    model: Model
    _has_labels = True

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    @property
    def _results(self) -> Self:
        """The same results with plain arrays, where statsmodels' functions look for them."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _has_labels=False)
        return twin

    def _get_robustcov_results(self, *args: Any, **kwargs: Any) -> None:
        raise NotImplementedError("statsmodels' generic covariances do not hold for IV. Use with_covariance.")

    def _label(self, values: Array | None, along: Literal["columns", "rows", "cov"]) -> Any:
        """A Series or DataFrame, unless the model was built from plain arrays."""
        return self.model.data.wrap_output(values, along) if self._has_labels else values


class by_coefficient:
    """A property with a labelled value for each coefficient. As in statsmodels, it can be assigned to."""

    def __init__(self, compute: Callable[[Any], Array]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, results: LabelledResults | None, owner: type) -> pd.Series:
        labelled: Any = self if results is None else results._label(self.compute(results), "columns")
        return labelled
