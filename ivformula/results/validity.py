"""What the results say when the instruments may not be quite valid."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ivformula.covariance.shares import BySector, ShareMatrix
from ivformula.errors import Names, OptionError, UndefinedError, as_names, check_count, counted
from ivformula.estimators.kclass import KClass
from ivformula.inference.confidence_set import ConfidenceSet
from ivformula.inference.reduced_form import ReducedForm
from ivformula.inference.validity.direct_effects import DirectEffects, read_prior, read_support
from ivformula.inference.validity.omitted_variable import Sensitivity, sensitivity
from ivformula.inference.validity.rotemberg import rotemberg_table
from ivformula.inference.weak.methods import chosen
from ivformula.report import validity_drawings
from ivformula.results.linear import LinearResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class PlausibleSet(ConfidenceSet):
    """A confidence set that allows for direct effects of the instruments on the outcome.

    Attributes
    ----------
    breakdown : float
        The direct effect nearest to zero at which the Wald interval holds zero; NaN with several instruments.
    breakdown_share : float
        The same as a share of the reduced form.
    """

    breakdown: float = field(default=math.nan, compare=False)
    breakdown_share: float = field(default=math.nan, compare=False)
    _path: pd.DataFrame | None = field(default=None, compare=False)
    _assumed: tuple[float, float] = field(default=(0.0, 0.0), compare=False)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot the estimate and its interval against the one instrument's direct effect; return the figure."""
        if self._path is None:
            raise UndefinedError("The plot is for one instrument, and the model has several.")
        breakdown = self.breakdown, self.breakdown_share
        return validity_drawings.direct_effects(self._path, self._assumed, breakdown, self.param, self.alpha, ax)

    def __repr__(self) -> str:
        if self._path is None:
            return super().__repr__()
        if not self.breakdown_share:
            return f"{super().__repr__()}\nThe interval holds zero without any direct effect."
        return (
            f"{super().__repr__()}\nThe interval reaches zero at a direct effect of {self._path.index.name} of "
            f"{self.breakdown:.4g}, which is {self.breakdown_share:.1%} of the reduced form."
        )


@dataclass(frozen=True, repr=False, eq=False)
class RotembergWeights:
    """The estimate as a weighted sum of those that each sector's share gives as the only instrument.

    Attributes
    ----------
    table : DataFrame
        A row for each sector, by falling `weight`, with its own `estimate`, its `shock` and its `mean_share`.
        The weights sum to one. A share without a first stage has no estimate.
    param : str
        The coefficient's name.
    """

    table: pd.DataFrame
    param: str

    @property
    def estimate(self) -> float:
        """The weighted sum of the sectors' estimates."""
        return float((self.table["weight"] * self.table["estimate"]).sum())

    @property
    def negative_share(self) -> float:
        """The negative weights' share of all weights, in absolute value."""
        weights = self.table["weight"]
        return float(weights.clip(upper=0).abs().sum() / weights.abs().sum())

    def plot(self, *, labels: int = 5, ax: Axes | None = None) -> Figure:
        """Plot each sector's estimate against its weight, naming the largest `labels`; return the figure."""
        check_count("labels", labels, 0)
        return validity_drawings.rotemberg(self.table, self.estimate, self.param, labels, ax)

    def __repr__(self) -> str:
        top = self.table.head(5)
        return (
            f"Rotemberg weights for {self.param} = {self.estimate:.4g}, "
            f"the largest {len(top)} of {counted(len(self.table), 'sector')}\n"
            f"{top.to_string(float_format='{:.4f}'.format)}\n"
            f"Negative share of the weights: {self.negative_share:.1%}"
        )


class ValidityResults(LinearResults):
    """How far a 2SLS estimate rests on the instruments' validity."""

    def plausibly_exogenous(
        self,
        support: Mapping[str, Sequence[float]] | None = None,
        *,
        mean: Mapping[str, float] | None = None,
        sd: Mapping[str, float] | None = None,
        alpha: float = 0.05,
        param: str | None = None,
    ) -> PlausibleSet:
        """The confidence set if the instruments affect the outcome directly (Conley, Hansen and Rossi 2012).

        It is made of Wald intervals under the fit's covariance, so it needs strong instruments. Those that are
        not named have no direct effect.

        Parameters
        ----------
        support : dict, optional
            By instrument, the lowest and the highest direct effect of one unit of it. The set covers at each.
        mean, sd : dict, optional
            In place of `support`, independent normal priors. The set covers on average over them.
        alpha : float
        param : str, optional
            The coefficient, where there are several endogenous ones.
        """
        self._form_of_2sls("plausibly_exogenous").check_errors()
        fit, design, system = self._fit, self._fit.design, self._fit.design.system
        if (support is None) == (mean is None and sd is None):
            raise OptionError(
                f"Give either a range of direct effects, as support={{{design.instruments[0]!r}: (0, 0.01)}}, "
                "or a prior, as mean= and sd=."
            )
        param = chosen(design.endogenous, param)
        shown = fit.names.index(param)
        if np.isnan(fit.errors[shown]):
            raise UndefinedError(f"{param} has no standard error. {fit.covariance.note}")
        # No degrees of freedom depend on the outcome, so the fit's own critical value serves throughout.
        critical = np.ptp(np.asarray(self.conf_int(alpha))[shown]) / (2 * fit.errors[shown])
        effects = DirectEffects(system, fit.spec, system.n_controls + design.endogenous.index(param), float(critical))
        if support is not None:
            box = read_support(design, support)
            interval, method, (low, high) = effects.union(box), "union-of-intervals", box[0]
        else:
            means, sds = read_prior(design, mean, sd)
            interval, method = effects.under_prior(means, sds), "local-to-zero"
            low, high = means[0] - 2 * sds[0], means[0] + 2 * sds[0]
        if system.n_instruments > 1:
            return PlausibleSet([interval], alpha, method, param)
        share = effects.breakdown_share()
        breakdown = share * effects.reduced_form + 0.0
        path = effects.path([low, high, breakdown]).rename_axis(design.instruments[0])
        return PlausibleSet([interval], alpha, method, param, breakdown, share, path, (low, high))

    def sensitivity(
        self, benchmarks: Names | None = None, *, kz: float = 1, ky: float = 1, q: float = 1, alpha: float = 0.05
    ) -> Sensitivity:
        """How strong an omitted variable must be to overturn the result (Cinelli and Hazlett 2025).

        The theory is for one instrument and nonrobust errors. It holds however weak the instrument is.

        Parameters
        ----------
        benchmarks : str or list of str, optional
            Controls to measure the omitted variable by. A term of several columns counts as one.
        kz, ky : float
            How many times as much as a benchmark it may explain of the instrument, and of the outcome.
        q : float
            The share of the estimate whose loss would overturn the result: 1 for all of it.
        alpha : float
        """
        form = self._form_of_2sls("sensitivity", one_instrument=True)
        if not form.is_classical:
            raise UndefinedError(
                f"sensitivity rests on the algebra of nonrobust errors, and has no theory under {self.cov_type}. "
                "Use plausibly_exogenous, or with_covariance('nonrobust') if those errors are credible."
            )
        return sensitivity(form, self._fit.design, [] if benchmarks is None else as_names(benchmarks), kz, ky, q, alpha)

    def rotemberg_weights(self, shares: ShareMatrix, shocks: BySector) -> RotembergWeights:
        """Which sectors drive a shift-share estimate (Goldsmith-Pinkham, Sorkin and Swift 2020).

        Parameters
        ----------
        shares : DataFrame, array or sparse matrix
            A row for each region, lined up with the data as weights are, and a column for each sector.
        shocks : Series, dict or array_like
            One for each sector. The instrument must be the shares times these.
        """
        self._form_of_2sls("rotemberg_weights", one_instrument=True)
        design = self._fit.design
        return RotembergWeights(rotemberg_table(design, shares, shocks), design.endogenous[0])

    def _form_of_2sls(self, purpose: str, *, one_instrument: bool = False) -> ReducedForm:
        """The reduced form, if the fit is 2SLS or, as just-identified LIML and GMM are, equal to it."""
        estimator, form = self._fit.estimator, ReducedForm(self._fit.design.system, self._fit.spec)
        if one_instrument and form.n_instruments > 1:
            raise UndefinedError(
                f"{purpose} is for one instrument; the model has {counted(form.n_instruments, 'column')} of them."
            )
        coincides = form.n_instruments == form.n_endogenous and estimator.tabulated_as is not None
        if not (coincides or (isinstance(estimator, KClass) and estimator.kappa == 1)):
            raise UndefinedError(f"{purpose} has theory for 2SLS, and none for {estimator.title}. Use IV2SLS.")
        return form
