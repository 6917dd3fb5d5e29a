"""From scores and curvature by cluster to errors. Every likelihood's errors come from here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.linalg.lapack import dtrtri

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, Clusters
from sklearn_window._engine.newton import Maximum, sound_factor
from sklearn_window._engine.satterthwaite import Satterthwaite
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array

# A block's leverage is its proportion of the information, summed over the parameters. Up to these:
_NEGLIGIBLE = 2e-4  # leaving it out changes the curvature by nothing that could be read;
_SLIGHT = 0.004  # it is pooled with its like in the degrees of freedom;
_MODEST = 0.01  # the sandwich and the jackknife agree, to 2% in the confidence limits.
_MAX_CELLS = 10_000_000


class Contributions(Protocol):
    """A log-likelihood's rows at its maximum, per unit of weight.

    If a row's curvature depends on its outcome, there is also `typical(weight)`: the same terms
    with the curvature that the row could expect. If curvatures are dear, there may be
    `shares(inverse)`: the leverages effect by effect, as effects x rows.
    """

    def scores(self) -> Array:
        """The gradients, as parameters x rows."""

    def leverages(self, inverse: Array) -> Array:
        """`trace(inverse @ curvature)` by row. It only picks clusters, so it may be rough."""

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        """Minus the Hessians of `rows`, summed by group, as groups x parameters x parameters."""


class Variance(NamedTuple):
    """The variances of some quantities, and a way to their degrees of freedom, which cost more."""

    value: Array
    dof: Callable[[], Array | float] = lambda: np.inf

    def plus(self, other: "Variance", cross: Array | float = 0.0) -> "Variance":
        """Of the sum of two quantities with the correlation `cross`, from the same clusters."""
        both = self.value + other.value

        def dof() -> Array:
            with np.errstate(all="ignore"):
                found = both / (self.value / self.dof() + other.value / other.dof())
            return np.where(np.isnan(found), np.inf, found)

        with np.errstate(invalid="ignore"):
            joint = np.nan_to_num(2 * cross * np.sqrt(self.value * other.value), posinf=0.0)
        return Variance(both + joint, dof)


@dataclass(frozen=True, eq=False)
class Covariance(Result):
    """The covariance of some parameters."""

    kind: str
    covariance: Array
    observed: Array | None = None  # The inverse information, if that is not `covariance`.
    borrowed: Array | None = None  # The part that is observed, for effects resting on one cluster.
    dof: "Satterthwaite | SatterthwaiteSum | None" = None
    note: str = ""
    surveyed: bool = False

    def through(self, jacobian: Array) -> Self:
        """The errors of `jacobian @ parameters`."""

        def carried(matrix: Array | None) -> Array | None:
            return None if matrix is None else jacobian @ matrix @ jacobian.T

        return replace(
            self,
            covariance=jacobian @ self.covariance @ jacobian.T,
            observed=carried(self.observed),
            borrowed=carried(self.borrowed),
            dof=self.dof and self.dof.through(jacobian),
        )

    def plus(self, other: "Covariance") -> "Covariance":
        """The errors of the sum of two independent estimates."""
        pair = self, other
        observed = [e.covariance if e.observed is None else e.observed for e in pair]
        borrowed = [e.borrowed for e in pair if e.borrowed is not None]
        return replace(
            max(pair, key=lambda e: ("observed", "sandwich", "jackknife").index(e.kind)),
            covariance=self.covariance + other.covariance,
            observed=observed[0] + observed[1],
            borrowed=np.sum(borrowed, axis=0) if borrowed else None,
            dof=SatterthwaiteSum(self, other) if self.dof or other.dof else None,
        )

    def variance_of(self, gradient: Array) -> Variance:
        """Of the quantities whose gradients run along the last axis."""
        variance, dof = quadratic(self.covariance, gradient), self.dof
        return Variance(variance) if dof is None else Variance(variance, lambda: dof(gradient))

    def observed_variance(self, gradient: Array) -> Array:
        return quadratic(self.covariance if self.observed is None else self.observed, gradient)


@dataclass(frozen=True, eq=False)
class SatterthwaiteSum(Result):
    first: Covariance
    second: Covariance

    def through(self, jacobian: Array) -> "SatterthwaiteSum":
        return SatterthwaiteSum(self.first.through(jacobian), self.second.through(jacobian))

    def __call__(self, gradient: Array) -> Array:
        return np.asarray(
            self.first.variance_of(gradient).plus(self.second.variance_of(gradient)).dof()
        )


def quadratic(matrix: Array, vectors: Array) -> Array:
    return ((vectors @ matrix) * vectors).sum(axis=-1)


def choose_kind(option: str, clusters: Clusters, n_parameters: int) -> str:
    """The `covariance` option, checked. "auto" stays if robustness is needed and possible."""
    check_choice("covariance", option, ("auto", "observed", "sandwich", "jackknife"))
    if option == "auto":
        return (
            option
            if clusters.need_robust_covariance and clusters.count >= ENOUGH_CLUSTERS
            else "observed"
        )
    needed = {"observed": 0, "jackknife": 2, "sandwich": max(n_parameters, 1) + 1}[option]
    if clusters.count < needed:
        raise ValueError(
            f"covariance={option!r} needs more windows or subjects than {needed - 1}, but there "
            f"are {clusters.count:g} for {n_parameters} parameter(s). Use covariance='observed'."
        )
    return option


def _root(hessian: Array, free: Array) -> Array:
    """Parameters x free ones, such that `root @ root.T` inverts `-hessian` among the free."""
    if len(free) and free.all() and (factor := sound_factor(hessian)) is not None:
        return np.asarray(dtrtri(factor)[0])
    root = np.zeros((len(free), free.sum()))
    if free.any():
        diagonal = np.abs(hessian.diagonal()[free])
        unit = np.where(diagonal > 1e-200, diagonal, 1.0) ** -0.5
        curvatures, axes = np.linalg.eigh(hessian[free][:, free] * -unit * unit[:, None])
        root[free] = axes * unit[:, None] / np.sqrt(np.maximum(curvatures, 1e-14))
    return root


def invert_information(hessian: Array, free: Array) -> Array:
    """The inverse of `-hessian` among the free parameters, and zero for the others."""
    root = _root(hessian, free)
    return root @ root.T


def observed_covariance(found: Maximum) -> Covariance:
    return Covariance("observed", invert_information(found.hessian, found.free))


def estimate_covariance(
    option: str,
    found: Maximum,
    clusters: Clusters,
    terms: Callable[[], Contributions],
    *,
    prior: Array | None = None,
) -> Covariance:
    """The errors at a maximum, of the kind that the `covariance` option asks for.

    `prior` is the part of `-found.hessian` that comes from a prior, and not from any row. It
    counts as a score of that variance, so that limits stay credible intervals.
    """
    root = _root(found.hessian, found.free)
    kind = choose_kind(option, clusters, root.shape[1])
    vcov = Covariance(
        "observed", root @ root.T, note=clusters.note, surveyed=clusters.survey is not None
    )
    if kind == "observed" or not root.size:
        return vcov
    parts = _Parts(terms(), clusters, root)
    if kind == "auto":
        kind = "sandwich" if parts.are_light() else "jackknife"
    moves, singleton = parts.leave_out() if kind == "jackknife" else parts.sandwich()
    dof = None
    if kind == "jackknife":
        dof = _by_design(parts, found.free, prior).dof(prior)
    meat = (moves.T * clusters.copies) @ moves + singleton + parts.whitened(prior)
    return replace(
        vcov,
        kind=kind,
        covariance=root @ meat @ root.T,
        observed=vcov.covariance,
        borrowed=root @ singleton @ root.T if singleton.any() else None,
        dof=dof,
    )


def _by_design(parts: "_Parts", free: Array, prior: Array | None) -> "_Parts":
    """Degrees of freedom should follow the design, and not which rows happened to be long."""
    clusters, typical = parts.clusters, getattr(parts.terms, "typical", None)
    if typical is None:
        return parts
    weight, rows = (
        clusters.weight * clusters.copies[clusters.codes],
        np.arange(len(clusters.weight)),
    )
    terms = typical(weight)
    total = terms.curvatures(rows, weight, np.zeros_like(rows), 1)[0]
    return _Parts(terms, clusters, _root(-total if prior is None else -total - prior, free))


class _Parts:
    """The clusters' scores and curvatures, in coordinates where the information is the identity."""

    def __init__(self, terms: Contributions, clusters: Clusters, root: Array) -> None:
        self.terms, self.clusters, self.root = terms, clusters, root
        self.leverage = np.abs(clusters.totals(terms.leverages(root @ root.T))) * (
            clusters.copies > 0
        )
        self.size = root.shape[1]
        self.most = max(_MAX_CELLS // len(root) ** 2, 50)

    def whitened(self, matrix: Array | None) -> Array:
        return np.zeros((self.size,) * 2) if matrix is None else self.root.T @ matrix @ self.root

    def _scores(self) -> Array:
        return self.clusters.totals(self.terms.scores()).T @ self.root

    def _curvatures(self, chosen: Array) -> Array:
        place = np.full(len(self.leverage), -1)
        place[chosen] = np.arange(len(chosen))
        group = place[self.clusters.codes]
        rows = np.flatnonzero(group >= 0)
        summed = self.terms.curvatures(rows, self.clusters.weight[rows], group[rows], len(chosen))
        return self.root.T @ summed @ self.root

    def _heaviest(self, level: float) -> Array:
        heavy = np.flatnonzero(self.leverage > level)
        return heavy[np.argsort(-self.leverage[heavy], kind="stable")]

    def are_light(self) -> bool:
        """Whether every quantity rests on so many clusters that the jackknife would add nothing."""
        heavy = self._heaviest(_MODEST)
        if not len(heavy):
            return True
        if len(heavy) > self.most or self.clusters.count < 1 / _MODEST:
            return False
        rough = getattr(self.terms, "shares", lambda _: None)(self.root @ self.root.T)
        if rough is not None:
            squares = self.clusters.totals(rough)[:, heavy] ** 2 @ self.clusters.copies[heavy]
            if squares.max() < 0.8 * _MODEST:
                return True
        shares = self._curvatures(heavy)
        squares = np.tensordot(self.clusters.copies[heavy], shares @ shares, 1)
        return bool(np.linalg.eigvalsh(squares)[-1] < 0.8 * _MODEST)

    def sandwich(self) -> tuple[Array, Array]:
        heavy = self._heaviest(0.5)[: self.most]
        singleton = _gains(self._curvatures(heavy))[2] if len(heavy) else self.whitened(None)
        return self._scores(), singleton

    def leave_out(self) -> tuple[Array, Array]:
        """How far one Newton step moves the estimate when a cluster is left out, sign turned."""
        heavy, moves, singleton = self._heaviest(_NEGLIGIBLE), self._scores(), self.whitened(None)
        for first in range(0, len(heavy), self.most):
            chosen = heavy[first : first + self.most]
            gains, _, alone = _gains(self._curvatures(chosen))
            moves[chosen] += (gains @ moves[chosen, :, None])[:, :, 0]
            singleton += alone
        return moves, singleton

    def dof(self, prior: Array | None) -> Satterthwaite:
        kept, copies, known = (
            self._heaviest(_SLIGHT)[: self.most],
            self.clusters.copies,
            self.whitened(prior),
        )
        shares = self._curvatures(kept) if len(kept) else np.empty((0, self.size, self.size))
        _, gains, singleton = _gains(shares)
        factors, others = self.clusters.survey_factors(), copies * self.leverage
        others[kept] = 0.0
        pooled, count = np.eye(self.size) - known - np.tensordot(copies[kept], shares, 1), np.inf
        if others.any():
            pooled *= others @ factors / others.sum()
            count = (others @ factors) ** 2 / (others @ (self.leverage * factors**2))
        total = np.tensordot((copies * factors)[kept], shares, 1) + pooled + known
        rest = pooled + known + singleton
        if (
            known.any() or singleton.any()
        ):  # These parts are known, so they add nothing to the noise.
            count *= (np.trace(rest) / max(np.trace(pooled), 1e-12)) ** 2
        return Satterthwaite(self.root, gains, factors[kept], copies[kept], total, rest, count)


def _gains(shares: Array) -> tuple[Array, Array, Array]:
    """For each H: `H / (1 - H)`, and the same without negative parts; then the lone directions.

    In a lone direction one cluster holds all the information, so leaving it out leaves no estimate.
    The last result is the projection onto those.
    """
    size = shares.shape[-1]
    large = (shares**2).sum(axis=(1, 2)) > 0.01
    gains = np.empty_like(shares)
    gains[~large] = np.linalg.inv(np.eye(size) - shares[~large]) - np.eye(size)
    values, axes = np.linalg.eigh(shares[large])
    alone = np.abs(values - 1) < 1e-5
    # Beyond 1 the other clusters curve the wrong way, and a step would point the wrong way too.
    values = np.where(alone, 0.0, np.where(values > 1, 0.95, values))
    ratios, proper, back = values / (1 - values), gains.copy(), np.swapaxes(axes, 1, 2)
    gains[large] = (axes * ratios[:, None]) @ back
    proper[large] = (axes * np.maximum(ratios, 0.0)[:, None]) @ back
    return gains, proper, back[alone].T @ back[alone]
