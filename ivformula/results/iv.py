"""The results of an instrumental-variables fit: a linear equation, with the evidence on its instruments."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from ivformula.algebra.rows import Array
from ivformula.covariance.clustered import Clusters
from ivformula.design.binary import binary_instrument, binary_treatment, covariate_cells
from ivformula.errors import Names, OptionError, UndefinedError, as_names, check_choice, counted, warn
from ivformula.estimators.kclass import KClass
from ivformula.inference import endogeneity, overidentification, rich_covariates
from ivformula.inference.confidence_set import ConfidenceSet
from ivformula.inference.hypothesis import HypothesisTest
from ivformula.inference.reduced_form import ReducedForm
from ivformula.inference.strength import Strength, strength
from ivformula.inference.weak import bootstrap
from ivformula.inference.weak import methods as weak
from ivformula.report.labels import LabelMap
from ivformula.results import overview, plotting
from ivformula.results.diagnostics import Checkup, examine, with_ar_sets
from ivformula.results.fit import Fit
from ivformula.results.influence import Influence, influence
from ivformula.results.validity import ValidityResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class IVResults(ValidityResults):
    """The results of `IV2SLS`, `IVLIML`, `IVGMM`, `IVJIVE` and `ControlFunction`.

    Every diagnostic follows the fit's covariance, and is computed when first asked for.
    """

    # Whether the estimand is an average of effects that are expected to differ between the instruments.
    _allows_unequal_effects = False

    @property
    def kappa(self) -> float:
        """The k of a k-class fit."""
        return self._detail("kappa", "a k-class fit")

    @property
    def converged(self) -> bool:
        """Whether GMM's iterations reached their tolerance."""
        return bool(self._detail("converged", "an efficient GMM fit"))

    @property
    def iterations(self) -> int:
        return int(self._detail("iterations", "an efficient GMM fit"))

    @property
    def first_stage(self) -> dict[str, IVResults]:
        """By endogenous column, its OLS regression on all instruments, with the same rows, weights and covariance."""
        design = self._fit.design
        return {name: self._on_instruments(design.system.n_exogenous + i) for i, name in enumerate(design.endogenous)}

    @property
    def reduced_form(self) -> IVResults:
        """The outcome's OLS regression on all instruments."""
        return self._on_instruments(len(self._fit.design.system.r) - 1)

    @property
    def ols(self) -> IVResults:
        """The same equation without instruments."""
        design, system = self._fit.design, self._fit.design.system
        endogenous = [[place] for place in range(system.n_controls, system.n_regressors)]
        return self._companion(system.regressors, len(system.r) - 1, design.given_exog, endogenous)

    def strength(self) -> Strength:
        """First-stage F and R2, Sanderson-Windmeijer, Cragg-Donald, Kleibergen-Paap and effective F."""
        found = strength(self._form, self._fit.design.endogenous, self._fit.estimator.tabulated_as)
        for note in found.notes:
            warn(f"Some measures of strength are NaN. {note}")
        return found

    def overid_test(self, method: overidentification.Method | None = None) -> HypothesisTest:
        """Test the null that all instruments are uncorrelated with the error: chi2(instruments - regressors).

        Parameters
        ----------
        method : {"sargan", "basmann", "hansen", "kleibergen-paap", "jackknife"}, optional
            The default suits the fit: for `IVJIVE`, the jackknife test of Chao, Hausman, Newey, Swanson and
            Woutersen (2014); for robust LIML and Fuller, Kleibergen and Paap's (2006); otherwise Sargan's (1958)
            if nonrobust, and Hansen's (1982) J if not. Basmann's (1960) is nonrobust too. In those three, LIML,
            Fuller and efficient GMM use their own residuals, and other estimators those of 2SLS.
        """
        fit = self._fit
        j = fit.estimate.details.get("j") if not fit.spec.adjusts_residuals else None
        slopes = fit.slopes if j is not None or fit.estimator.tests_own_residuals else None
        method = fit.estimator.overid_method(fit.spec) if method is None else method
        return overidentification.overid_test(self._form, method, slopes, j)

    def orthogonality_test(self, instruments: Names) -> HypothesisTest:
        """Test the null that some excluded instruments are valid, given that the others are.

        The difference in J is chi2(tested columns) (Eichenbaum, Hansen and Singleton 1988). Name terms or columns.
        """
        design, names = self._fit.design, as_names(instruments)
        places = {name: [i] for i, name in enumerate(design.instruments)} | design.terms(design.system.z)
        form = self._form
        if not names:
            raise OptionError("Name at least one excluded instrument to test.")
        for name in names:
            check_choice("excluded instrument", name, places)
        return overidentification.orthogonality_test(form, sorted({i for n in names for i in places[n]}), names)

    def endog_test(self, method: Literal["wu-hausman", "c", "hausman"] = "wu-hausman") -> HypothesisTest:
        """Test the null that the instrumented regressors are exogenous.

        Parameters
        ----------
        method : {"wu-hausman", "c", "hausman"}
            The F test of the first-stage residuals in OLS (Wu 1973); the chi-squared C statistic, which is
            Durbin's (1954) when nonrobust; or Hausman's (1978) chi-squared contrast, for nonrobust fits only.
        """
        self._fit.check_variance()
        return endogeneity.endog_test(self._form, method, self._fit.design.endogenous)

    def weak_iv_test(
        self, value: weak.Values = 0, method: weak.Test = "ar", *, param: str | None = None
    ) -> HypothesisTest:
        """Test the null that the endogenous coefficients equal `value`, however weak the instruments are.

        Parameters
        ----------
        value : float, sequence or dict
            One value for all endogenous coefficients, or one for each.
        method : {"ar", "auto", "jackknife", "k", "clr"}
            Report "auto", which picks the test that keeps its size in this design and names it. The others are
            Anderson and Rubin's (1949) F, the chi-squared jackknife score (after Matsushita and Otsu 2024),
            Kleibergen's (2002) chi-squared K, and Moreira's (2003) conditional likelihood ratio.
        param : str, optional
            Test this coefficient alone among several, by the subvector AR test.
        """
        return weak.weak_iv_test(self._form, self._fit.design.endogenous, value, method, param)

    def weak_iv_conf_set(
        self, method: weak.Test | Literal["tf"] = "ar", alpha: float = 0.05, *, param: str | None = None
    ) -> ConfidenceSet:
        """The values that `weak_iv_test` accepts, which may be none, several pieces, or unbounded.

        Parameters
        ----------
        method : {"ar", "auto", "jackknife", "k", "clr", "tf"}
            Report "auto"; the set's `method` names its test.
            "tf" is the interval of Lee, McCrary, Moreira and Porter (2022): one instrument, `alpha` 0.05 or 0.01.
        alpha : float
        param : str, optional
            The coefficient, where there are several endogenous ones.
        """
        return weak.weak_iv_conf_set(self._form, self._fit.design.endogenous, method, alpha, param)

    def wild_bootstrap(
        self,
        value: weak.Values = 0,
        method: Literal["wre", "ar"] = "wre",
        *,
        param: str | None = None,
        draws: int = 9999,
        weights: Literal["rademacher", "webb"] = "rademacher",
        alpha: float = 0.05,
        seed: int | np.random.Generator | None = 0,
    ) -> bootstrap.BootstrapTest:
        """Test the null that the endogenous coefficient, or any of an OLS fit, equals `value`, with few clusters.

        Parameters
        ----------
        value : float
        method : {"wre", "ar"}
            The wild restricted efficient bootstrap of the t ratio (Davidson and MacKinnon 2010), or that of
            the Anderson-Rubin statistic (Finlay and Magnusson 2019).
        param : str, optional
            For an OLS fit, such as a first stage, the coefficient to test. A dict as `value` tests several jointly.
        draws : int
            If the signs have no more patterns than this, all are used once.
        weights : {"rademacher", "webb"}
            Webb's six points give finer p values with about ten clusters or fewer.
        alpha : float
            The level of the result's `conf_set`.
        seed : int, Generator or None
        """
        fit = self._fit
        if method == "wre":
            fit.check_variance()
        return bootstrap.bootstrap_test(
            fit.design,
            fit.spec,
            fit.estimator,
            value,
            param=param,
            method=method,
            draws=draws,
            weights=weights,
            alpha=alpha,
            seed=seed,
        )

    def rich_covariates_test(self) -> HypothesisTest:
        """Test the null that the one instrument's mean is linear in the controls, as 2SLS needs to be a LATE.

        It is Ramsey's RESET with powers 2 and 3, an F (Blandhol, Bonney, Mogstad and Torgovitsky 2022).
        """
        form = self._with_one_instrument()
        return rich_covariates.rich_covariates_test(form, self._fit.design.instruments[0])

    def estimand_weights(self) -> rich_covariates.EstimandWeights:
        """The weights that 2SLS puts on each covariate cell's compliers and always-takers.

        It needs a binary instrument, a binary treatment and discrete controls (Blandhol et al. 2022).
        """
        form, design = self._with_one_instrument(), self._fit.design
        z, treated = binary_instrument(design), binary_treatment(design)
        system = design.system
        raises_treatment = system.r[system.z, system.z].item() * system.r[system.z, system.x].item() > 0
        return rich_covariates.estimand_weights(form, z == raises_treatment, treated, covariate_cells(design))

    def get_influence(self, cluster: Clusters | None = None) -> Influence:
        """The exact estimates without each row or, given a column's name or labels, without each cluster."""
        return influence(self._fit, None if cluster is None else self._cluster_labels(cluster))

    def plot_first_stage(
        self,
        param: str | None = None,
        *,
        bins: int | None = None,
        labels: LabelMap | None = None,
        names: plotting.PointNames = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot an endogenous regressor against the instrument, both net of the controls; return the figure.

        Several instruments enter as their first-stage prediction. Past 1,000 rows the points are the means
        of 30 bins, unless `bins` gives another number, or 0 for none. `labels` are as in `compare`. `names`
        marks each point with a column's value, or with its index if True.
        """
        return plotting.stage(self._fit, self._form, param, bins, ax, outcome=False, labels=labels, names=names)

    def plot_reduced_form(
        self,
        param: str | None = None,
        *,
        bins: int | None = None,
        labels: LabelMap | None = None,
        names: plotting.PointNames = False,
        ax: Axes | None = None,
    ) -> Figure:
        """As `plot_first_stage`, for the outcome."""
        return plotting.stage(self._fit, self._form, param, bins, ax, outcome=True, labels=labels, names=names)

    def plot_pvalues(
        self,
        methods: plotting.Curve | Sequence[plotting.Curve] | None = None,
        alpha: float = 0.05,
        *,
        param: str | None = None,
        limits: tuple[float, float] | None = None,
        labels: LabelMap | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the p values of "wald" and of `weak_iv_test`'s tests by value, with their sets; return the figure."""
        return plotting.pvalues(self._results, self._fit, methods, alpha, param, limits, ax, labels)

    def plot_influence(
        self,
        param: str | None = None,
        *,
        cluster: Clusters | None = None,
        labels: LabelMap | int | None = None,
        names: plotting.PointNames = False,
        largest: int = 5,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot each row's or cluster's influence on a coefficient, naming the `largest` few; return the figure.

        `labels` are as in `compare`; a number in their place is `largest`. `names` is as in `plot_first_stage`.
        """
        return plotting.influence(self, self._fit, param, cluster, labels, ax, names, largest)

    @cached_property
    def _form(self) -> ReducedForm:
        return ReducedForm(self._fit.design.system, self._fit.spec, allows_unequal_effects=self._allows_unequal_effects)

    @cached_property
    def _companions(self) -> dict[tuple[bytes, int], IVResults]:
        return {}

    def _on_instruments(self, outcome: int) -> IVResults:
        design = self._fit.design
        if design.system.df_first_stage <= 0:
            raise UndefinedError("There are as many instruments as rows, so the first stage has no residuals.")
        instruments = [range(design.system.n_controls, design.system.n_exogenous)] * bool(design.system.n_instruments)
        return self._companion(np.arange(design.system.n_exogenous), outcome, design.given_instrument, instruments)

    def _companion(
        self, regressors: Array, outcome: int, given: tuple[int, ...] | None, watched: Sequence[Sequence[int]]
    ) -> IVResults:
        key = regressors.tobytes(), outcome
        if key not in self._companions:
            design = self._fit.design.regression(regressors, outcome, given)
            fit = Fit.of(design, KClass(), self._fit.spec.conventional(), self.use_t, watched=watched)
            self._companions[key] = self.model._least_squares(fit)
        return self._companions[key]

    def _detail(self, name: str, owner: str) -> float:
        if name not in self._fit.estimate.details:
            raise AttributeError(f"Only {owner} has {name}.")
        return self._fit.estimate.details[name]

    def _with_one_instrument(self) -> ReducedForm:
        if self._form.n_instruments > 1:
            raise UndefinedError(
                f"This is for one instrument; the model has {counted(self._form.n_instruments, 'column')} of them."
            )
        return self._form

    def _checkup(self, alpha: float = 0.05) -> Checkup:
        return self._remember(f"checkup {alpha}", lambda: examine(self, self._fit, alpha))

    def _page(self, alpha: float, diagnostics: bool) -> overview.Page:
        page = super()._page(alpha, diagnostics)
        if diagnostics:
            found = self._checkup(alpha)
            page.blocks += found.tables()
            page.notes += found.notes
        return page

    def _remember_all(self) -> None:
        super()._remember_all()
        if self._fit.design.system.data is not None:
            self._memory["checkup 0.05"] = with_ar_sets(self._checkup(), self, self._fit)
