"""The cluster jackknife, CRV3.

MacKinnon, Nielsen and Webb (2023), "Fast and reliable jackknife and bootstrap methods for cluster-robust inference".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ivformula.algebra import linalg
from ivformula.algebra.downdating import subsamples
from ivformula.algebra.rows import Array
from ivformula.algebra.system import System
from ivformula.covariance.base import Correction, CovType
from ivformula.covariance.clustered import Clustered
from ivformula.covariance.scores import Meat
from ivformula.covariance.setting import Setting
from ivformula.errors import UndefinedError

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True, eq=False)
class ClusterJackknife(Clustered):
    types: ClassVar[dict[CovType, Correction | None]] = {"cluster-crv3": "cluster"}
    keywords: ClassVar[tuple[str, ...]] = ("groups", "df_correction")
    most_ways: ClassVar[int] = 1
    refits: ClassVar[bool] = True

    def on(self, setting: Setting) -> Self:
        setting.system.memory(f"cov_type={self.kind!r}")
        return super().on(setting)

    @property
    def title(self) -> str:
        return f"cluster jackknife (CRV3) by {self.ways}"

    @property
    def allows_bootstrap(self) -> bool:
        return False

    def factor(self, nobs: float, n_columns: int) -> float:
        return 1 - 1 / self.n_groups[0] if self.correction else 1.0

    def moment_covariance(self, system: System, basis: Array, residuals: Array, hat: Array | None = None) -> Meat:
        """The spread of the instruments' coordinates in the reduced form, for a `basis` that is theirs."""
        outcomes, [clusters] = residuals.reshape(len(system.r), -1)[system.xy], self.groupings
        full, changes = system.r[system.z, system.xy] @ outcomes, []
        for part in subsamples(system, clusters, needs_rows=False):
            smaller = part.system
            if smaller.n_instruments < system.n_instruments:
                raise UndefinedError(
                    f"Without cluster {part.label} of {clusters.name} an instrument is collinear, so the first "
                    "stage has no cluster jackknife. Use cov_type='cluster'."
                )
            slopes = linalg.solve_upper(smaller.r[smaller.z, smaller.z], smaller.r[smaller.z, smaller.xy] @ outcomes)
            changes.append((system.r[system.z, system.z] @ slopes - full).T.ravel())
        variance = np.transpose(changes) @ np.array(changes)
        return Meat(variance, variance)
