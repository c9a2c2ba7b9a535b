"""What a covariance type assumes about the rows, and its small-sample factor."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ivformula.algebra.rows import Array, Labels

CLUSTERED = ("cluster", "cluster-crv3")
MANY_INSTRUMENT = {"bekker": "nonrobust", "cshnw": "HC0"}


@dataclass(frozen=True, eq=False)
class CovSpec:
    """A covariance type, resolved against one sample.

    Scores are summed within each of `groupings`, whose products are added with `signs`: one grouping for
    one-way clusters, and every intersection for multiway ones. The serial types lay the sums of their one
    grouping along `timeline` (-1 is a gap) and weigh each lag by `kernel`.

    `correction` is None, "residual" for n/(n - k), or "cluster" for G/(G - 1) (n - 1)/(n - k), in which k
    takes in `n_absorbed` levels. `nested` says which effects lie within a cluster variable.
    """

    kind: str
    correction: str | None = None
    n_absorbed: int = 0
    groupings: tuple[Labels, ...] = ()
    signs: tuple[int, ...] = ()
    names: tuple[str, ...] = ()
    n_groups: tuple[int, ...] = ()
    nested: tuple[bool, ...] = ()
    timeline: Array | None = None
    kernel: Array | None = None
    df_inference: int | None = None

    @property
    def is_clustered(self) -> bool:
        return self.kind in CLUSTERED

    @property
    def leverage_power(self) -> float:
        """The power of 1 - h that divides each residual."""
        return {"HC2": 0.5, "HC3": 1.0}.get(self.kind, 0.0)

    @property
    def may_be_indefinite(self) -> bool:
        return len(self.groupings) > 1 or self.kernel is not None

    def factor(self, nobs: float, n_columns: int) -> float:
        """The part of the small-sample factor that does not depend on the number of clusters."""
        if self.correction is None:
            return 1.0
        return (nobs - (self.correction == "cluster")) / (nobs - n_columns - self.n_absorbed)

    def df_denom(self, df_resid: float) -> float:
        """The denominator degrees of freedom of a diagnostic F."""
        return min(self.n_groups) - 1 if self.df_inference is not None else df_resid

    def conventional(self) -> CovSpec:
        """The type under the same assumptions about the errors, without a many-instrument adjustment."""
        return replace(self, kind=MANY_INSTRUMENT[self.kind]) if self.kind in MANY_INSTRUMENT else self

    def for_scores(self) -> CovSpec:
        """The type for score tests, which carry no small-sample adjustment."""
        plain = {"HC1": "HC0", "HC2": "HC0", "HC3": "HC0", "cluster-crv3": "cluster", **MANY_INSTRUMENT}
        return replace(self, kind=plain.get(self.kind, self.kind), correction=None)

    def without_rows(self) -> CovSpec:
        return replace(self, groupings=(), timeline=None)
