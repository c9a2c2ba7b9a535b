"""What every estimator is: its options, as a value that can be applied to any system and any covariance."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

from ivformula.algebra.rows import Array, Labels
from ivformula.algebra.system import System
from ivformula.covariance.base import CovSpec
from ivformula.covariance.sandwich import Covariance
from ivformula.errors import OptionError
from ivformula.estimators.leave_out import cluster_jackknife, leave_out_changes

# The estimators that tables of critical values exist for.
Tabulated = Literal["2sls", "liml"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """`coefficients` refer to the system's shifted columns, the covariance to the columns as they were given.

    `bread` is the meat that gives statsmodels' `normalized_cov_params`. `offsets`, by absorbed level, are
    what the residuals keep of the effects; only GMM leaves any.
    """

    coefficients: Array
    covariance: Covariance
    bread: Array | None = None
    offsets: Array | None = None
    details: dict[str, float] = field(default_factory=dict)


class Estimator:
    """`needs_rows` is False where the coefficients follow from the triangular factor alone."""

    needs_rows: ClassVar[bool] = True

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def tabulated_as(self) -> Tabulated | None:
        """The estimator that this one equals under homoskedasticity."""
        return None

    @property
    def allows_unequal_effects(self) -> bool:
        """Whether it has the scores that `heterogeneous` asks for."""
        return False

    def takes(self, spec: CovSpec) -> bool:
        """Whether it has a type that is `only_for` some estimators."""
        return False

    def fit(self, system: System, spec: CovSpec) -> Estimate:
        if spec.only_for and not self.takes(spec):
            raise OptionError(f"cov_type={spec.kind!r} is not valid for {self.title}. Use {spec.only_for}.")
        if spec.heterogeneous and not self.allows_unequal_effects:
            raise OptionError(
                f"cov_kwds 'heterogeneous' is not valid for {self.title}, whose estimand under unequal effects need "
                "not be an average of them. Use IV2SLS or IVJIVE."
            )
        if not spec.refits:
            return self.estimate(system, spec)
        estimate = self.estimate(system, spec.plain())
        changes = self.leave_out(system, spec.plain(), spec.groupings[0], estimate.coefficients)
        return replace(estimate, covariance=cluster_jackknife(system, spec, *changes), bread=None)

    def leave_out(
        self, system: System, spec: CovSpec, groups: Labels, coefficients: Array, *, one_copy: bool = False
    ) -> tuple[Array, Array]:
        """How the coefficients change as each group is left out, and which of them that leaves unidentified."""
        return leave_out_changes(
            system,
            groups,
            coefficients,
            lambda part: self.coefficients(part, spec),
            needs_rows=self.needs_rows,
            one_copy=one_copy,
        )

    def coefficients(self, system: System, spec: CovSpec) -> Array:
        return self.estimate(system, spec).coefficients

    def estimate(self, system: System, spec: CovSpec) -> Estimate:
        """The coefficients with their sandwich."""
        raise NotImplementedError
