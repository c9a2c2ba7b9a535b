"""How strongly the instruments predict the endogenous regressors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import resources

import numpy as np
import pandas as pd

from ivformula.algebra import linalg
from ivformula.algebra.rows import Array
from ivformula.errors import UndefinedError, counted, muted
from ivformula.estimators.kclass import canonical_directions
from ivformula.inference.effective_f import critical_values, effective_f
from ivformula.inference.hypothesis import HypothesisTest, chi2_test
from ivformula.inference.reduced_form import REPAIRED, ReducedForm


@dataclass(frozen=True, repr=False, eq=False)
class Strength:
    """Measures of instrument strength, under the fit's covariance. What is not defined is NaN; `notes` says why.

    Attributes
    ----------
    table : DataFrame
        A row for each endogenous column. `f` tests that the excluded instruments have no first-stage
        coefficients, and is F(`df`, `df_denom`). `partial_rsquared` is their share of the variation left by
        the controls, and `shea_rsquared` (Shea 1997) the same net of the other regressors' predictions.
        `sw_f` (Sanderson and Windmeijer 2016) tests that this regressor is not identified given the others,
        and is F(`df` - regressors + 1, `df_denom`).
    cragg_donald_f : float
        The smallest eigenvalue of the matrix first-stage F (Cragg and Donald 1993). It assumes
        homoskedasticity under every covariance type, and is what `stock_yogo` is tabulated for.
    kleibergen_paap_f : float
        Its robust counterpart, the rk Wald statistic over `df` (Kleibergen and Paap 2006).
    effective_f : float
        Montiel Olea and Pflueger's (2013) statistic, for one endogenous regressor.
    underidentification : HypothesisTest
        The rk LM test that the first stage lacks full rank, chi2(`df` - regressors + 1). Under the
        nonrobust covariance it is Anderson's (1951) canonical-correlation test.
    stock_yogo : DataFrame
        Critical values of Stock and Yogo (2005) for the null of weak instruments, at 5%. They assume
        homoskedastic, independent errors. The frame is empty where the paper has no entry.
    """

    table: pd.DataFrame
    cragg_donald_f: float
    kleibergen_paap_f: float
    effective_f: float
    underidentification: HypothesisTest
    stock_yogo: pd.DataFrame
    df: int
    df_denom: float
    notes: tuple[str, ...]
    _critical: Callable[[], dict[float, float]] = field(default=dict)
    _remarks: tuple[str, ...] = ()

    @cached_property
    def effective_f_critical(self) -> dict[float, float]:
        """By tolerated share of the worst-case bias, the effective F that rejects weak instruments at 5%."""
        return self._critical() if np.isfinite(self.effective_f) else {}

    def __repr__(self) -> str:
        lines = [
            f"Instrument strength; f is F({self.df}, {self.df_denom:.0f})",
            self.table.to_string(float_format="{:.4f}".format),
            f"Cragg-Donald F: {self.cragg_donald_f:.4f}",
            f"Kleibergen-Paap F: {self.kleibergen_paap_f:.4f}",
        ]
        if self.effective_f_critical:
            values = ", ".join(f"{value:.2f} ({bias:.0%})" for bias, value in self.effective_f_critical.items())
            lines += [f"Effective F: {self.effective_f:.4f}", f"  Critical values by tolerated bias: {values}"]
        lines.append(repr(self.underidentification))
        lines.append("Stock-Yogo critical values, which assume homoskedastic errors:")
        for (estimator, criterion), rows in self.stock_yogo.groupby(["estimator", "criterion"]):
            values = ", ".join(f"{row.critical_value:.2f} ({row.level:.0%})" for row in rows.itertuples())
            lines.append(f"  {str(estimator).upper()} {str(criterion).replace('_', ' ')}: {values}")
        return "\n".join(
            [*lines, *(["  not tabulated for this model"] * self.stock_yogo.empty), *self.notes, *self._remarks]
        )


def strength(form: ReducedForm, names: Sequence[str], family: str | None) -> Strength:
    """`family` is "2sls" or "liml", whichever the critical values are for, or None for neither."""
    system, size, count = form.system, form.n_instruments, form.n_endogenous
    notes: list[str] = []

    def attempt(statistic: Callable[[], float]) -> float:
        try:
            with muted():
                return statistic()
        except UndefinedError as error:
            notes.append(str(error))
            return np.nan

    def wald(direction: Array, among: Array | None = None, restricted: bool = False) -> float:
        return attempt(
            lambda: form.wald(np.append(direction, 0), among, restricted=restricted) * (restricted or scale())
        )

    def scale() -> float:
        if not form.f_scale > 0:
            raise UndefinedError(
                f"CR2 leaves too few degrees of freedom to test {counted(size, 'instrument')} jointly."
            )
        return form.f_scale

    explained = form.coefficients[:, :count]
    partialled = linalg.triangle(np.vstack([explained, form.residual_root[:, :count]]))
    inverse_explained = linalg.invert_upper(linalg.triangle(explained))
    # Column j of this inverse is, up to scale, x_j less its 2SLS fit on the other regressors.
    conditional = inverse_explained @ inverse_explained.T
    table = pd.DataFrame(
        {
            "f": [wald(direction) / size for direction in np.eye(count)],
            "partial_rsquared": linalg.norms(explained) ** 2,
            "shea_rsquared": linalg.norms(linalg.invert_upper(partialled).T) ** 2 / np.diag(conditional),
            "sw_f": [wald(direction) / (size - count + 1) for direction in conditional],
        },
        index=list(names),
    )

    cosines, sines, directions = canonical_directions(system, system.x)
    directions = directions * form.scale[:count, None]
    weakest, unused = directions[:, -1], linalg.complement(explained @ directions[:, :-1]) if count > 1 else None
    cragg_donald = (cosines[-1] / sines[-1]) ** 2 * system.df_first_stage / size if sines[-1] > 1e-9 else np.inf
    name = "Anderson canonical-correlation LM test" if form.is_classical else "Kleibergen-Paap LM test"
    null = "the instruments do not identify the coefficients"
    return Strength(
        table,
        float(cragg_donald),
        wald(weakest, unused) / size,
        attempt(lambda: effective_f(form)) if count == 1 else np.nan,
        chi2_test(name, null, wald(weakest, unused, restricted=True), size - count + 1),
        stock_yogo(family, count, size),
        size,
        attempt(lambda: form.df_denom),
        tuple(dict.fromkeys(notes)),
        lambda: critical_values(form, liml=family == "liml"),
        (REPAIRED,) * form.was_repaired,
    )


def stock_yogo(family: str | None, n_endogenous: int, n_instruments: int) -> pd.DataFrame:
    table = _stock_yogo_table()
    wanted = (table.estimator == family) & (table.n_endog == n_endogenous) & (table.n_instruments == n_instruments)
    return table.loc[wanted, ["estimator", "criterion", "level", "critical_value"]].reset_index(drop=True)


@cache
def _stock_yogo_table() -> pd.DataFrame:
    """Stock and Yogo (2005), "Testing for weak instruments in linear IV regression", tables 5.1, 5.2 and 5.4."""
    with resources.files(__package__).joinpath("stock_yogo_2005.csv").open() as file:
        return pd.read_csv(file)
