"""The covariance of a maximum likelihood estimate, for every likelihood in the package.

It is the inverse of the observed information, or a cluster-robust sandwich with that as its bread.
The meat holds the clusters' scores, or for the jackknife their leave-one-cluster-out Newton steps.
Where one step cannot be trusted, the estimate is fitted again without that cluster.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from scipy.linalg.lapack import dtrtri

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, Clusters
from sklearn_window._engine.leverage import ClusterMatrices
from sklearn_window._engine.newton import Maximum, sound_factor
from sklearn_window._engine.satterthwaite import Satterthwaite
from sklearn_window._helpers.arrays import chunks
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array

# A cluster's leverage is its proportion of the information, summed over the parameters. Up to:
_NEGLIGIBLE = 2e-4  # leaving it out changes the curvature by nothing that could be read;
_SLIGHT = 0.004  # it is pooled with other such clusters in the degrees of freedom;
_MODEST = 0.01  # the sandwich and the jackknife agree, to 2% in the confidence limits.
# One Newton step is in doubt if a cluster's leverage, of a third or more, adds this part of its
# score to its move, and that is over a model-based standard error. Otherwise it errs by under 25%.
_DOUBTFUL_GAIN, _MAX_REFITS = 0.5, 10
_MAX_CELLS = 10_000_000
# From this many cells on, a fit keeps what the degrees of freedom need to seven digits.
_SINGLE_PRECISION = 200_000

# From a factor for each row's weight to the maximum under those weights, or None if there is none.
Refit: TypeAlias = Callable[[Array], Array | None]
_Batch: TypeAlias = tuple[Array, ClusterMatrices]  # Some clusters, and their leverage matrices.


class Contributions(Protocol):
    """A log-likelihood's rows at its maximum, per unit of weight.

    Four more methods are optional:

    - `typical(weight)`: the same terms with the curvature that each row could expect, if its own
      depends on its outcome.
    - `shares(inverse)`: the leverages effect by effect, as effects x rows, if curvatures are
      expensive.
    - `cluster_scores` and `leverage_matrices`: faster ways to the sums by cluster, as in
      `RowDerivatives`. The second promises that `leverages` is exact.
    """

    def scores(self) -> Array:
        """The gradients, as parameters x rows."""

    def leverages(self, inverse: Array) -> Array:
        """`trace(inverse @ curvature)` by row. It only picks clusters, so it may be rough."""

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        """Minus the Hessians of `rows`, summed by group, as groups x parameters x parameters."""


def cluster_scores(terms: Contributions, clusters: Clusters) -> Array:
    """Parameters x clusters."""
    own = getattr(terms, "cluster_scores", None)
    return own(clusters) if own else clusters.totals(terms.scores())


class Variance(NamedTuple):
    """Variances, with Satterthwaite degrees of freedom computed on demand."""

    value: Array
    dof: Callable[[], Array | float] = lambda: np.inf

    def plus(self, other: "Variance", cross: Array | float = 0.0) -> "Variance":
        """The variance of the sum of two quantities whose correlation is `cross`."""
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
    borrowed: Array | None = None  # The model-based part, for effects that rest on one cluster.
    dof: "Satterthwaite | SatterthwaiteSum | None" = None
    note: str = ""
    surveyed: bool = False

    def through(self, jacobian: Array) -> Self:
        """The covariance of `jacobian @ parameters`."""

        def carried(matrix: Array | None) -> Array | None:
            return None if matrix is None else jacobian @ matrix @ jacobian.T

        return replace(
            self,
            covariance=jacobian @ self.covariance @ jacobian.T,
            observed=carried(self.observed),
            borrowed=carried(self.borrowed),
            dof=self.dof and self.dof.through(jacobian),
        )

    def without(self, unknown: Array) -> Self:
        """With an infinite variance for the parameters that a mask marks."""
        if not unknown.any():
            return self
        known = np.where(unknown | unknown[:, None], 0.0, self.covariance)
        return replace(self, covariance=known + np.diag(np.where(unknown, np.inf, 0.0)))

    @property
    def inverse_information(self) -> Array:
        return self.covariance if self.observed is None else self.observed

    def plus(self, other: "Covariance") -> "Covariance":
        """The covariance of the sum of two independent estimates."""
        pair = self, other
        observed = [e.inverse_information for e in pair]
        borrowed = [e.borrowed for e in pair if e.borrowed is not None]
        return replace(
            most_robust(pair),
            covariance=self.covariance + other.covariance,
            observed=observed[0] + observed[1],
            borrowed=np.sum(borrowed, axis=0) if borrowed else None,
            dof=SatterthwaiteSum(self, other) if self.dof or other.dof else None,
        )

    def variance_of(self, gradient: Array) -> Variance:
        """The variances of the quantities whose gradients run along the last axis."""
        variance, dof = quadratic(self.covariance, gradient), self.dof
        return Variance(variance) if dof is None else Variance(variance, lambda: dof(gradient))

    def observed_variance(self, gradient: Array) -> Array:
        return quadratic(self.inverse_information, gradient)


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


def most_robust(parts: Sequence[Covariance]) -> Covariance:
    """The one whose kind and note describe them all."""
    return max(parts, key=lambda part: ("observed", "sandwich", "jackknife").index(part.kind))


def quadratic(matrix: Array, vectors: Array) -> Array:
    return ((vectors @ matrix) * vectors).sum(axis=-1)


def choose_kind(option: str, clusters: Clusters, n_parameters: int) -> str:
    """The `covariance` option, checked. "auto" stays if robustness is needed and possible."""
    check_choice("covariance", option, ("auto", "observed", "sandwich", "jackknife"))
    clusters = clusters.for_option(option)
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
    """The covariance at a maximum, of the kind that the `covariance` option asks for."""
    return covariance_and_moves(option, found, clusters, terms, prior=prior)[0]


def covariance_and_moves(
    option: str,
    found: Maximum,
    clusters: Clusters,
    terms: Callable[[], Contributions],
    *,
    prior: Array | None = None,
    refit: Refit | None = None,
) -> tuple[Covariance, Array | None]:
    """With a robust covariance come the clusters' moves of the estimate, as clusters x parameters.

    For two estimates from the same clusters, `first.T @ second` is the covariance between them.

    `prior` is the part of `-found.hessian` that comes from a prior, and not from any row. It
    counts as a score of that variance, so that the intervals remain credible intervals.
    """
    root, clusters = _root(found.hessian, found.free), clusters.for_option(option)
    kind = choose_kind(option, clusters, root.shape[1])
    vcov = Covariance(
        "observed", root @ root.T, note=clusters.note, surveyed=clusters.survey is not None
    )
    if kind == "observed" or not root.size:
        return vcov, None
    parts = _Parts(terms(), clusters, root)
    if kind == "auto":
        kind = "sandwich" if parts.are_light() else "jackknife"
    dof: Satterthwaite | None
    if kind == "jackknife":
        moves, singleton = parts.leave_out()
        if refit is not None:
            _refit_doubtful(moves, parts, found, refit)
        dof = _by_design(parts, found.free, prior).dof(prior)
    else:
        moves, singleton = parts.sandwich()
        dof = None if clusters.stratum is None else Satterthwaite.constant(root, clusters.dof)
    moves = clusters.scaled(moves.T).T
    meat = moves.T @ moves + singleton + _whitened(prior, root)
    robust = replace(
        vcov,
        kind=kind,
        covariance=root @ meat @ root.T,
        observed=vcov.covariance,
        borrowed=root @ singleton @ root.T if singleton.any() else None,
        dof=dof,
    )
    return robust, _times_in_place(moves, root.T)


def _times_in_place(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix`. Many rows are overwritten, since they take most of a large fit's memory."""
    if rows.size < _MAX_CELLS or matrix.shape[0] != matrix.shape[1]:
        return rows @ matrix
    for some in chunks(len(rows), len(matrix)):
        rows[some] = rows[some] @ matrix
    return rows


def _refit_doubtful(moves: Array, parts: "_Parts", found: Maximum, refit: Refit) -> None:
    """Put the moves of real refits in the place of doubtful Newton steps."""
    gains = np.linalg.norm(moves - parts.scores, axis=1)
    doubtful = np.flatnonzero(gains > 1)
    doubtful = doubtful[
        gains[doubtful] > _DOUBTFUL_GAIN * np.linalg.norm(parts.scores[doubtful], axis=1)
    ]
    for cluster in doubtful[np.argsort(-gains[doubtful])][:_MAX_REFITS]:
        factors, made_up = parts.clusters.without(cluster)
        if (point := refit(factors)) is not None:
            moves[cluster] = (point - found.point) @ found.hessian @ parts.root / made_up


def _whitened(matrix: Array | None, root: Array) -> Array:
    return np.zeros((root.shape[1],) * 2) if matrix is None else root.T @ matrix @ root


def _by_design(parts: "_Parts", free: Array, prior: Array | None) -> "_Parts":
    """Degrees of freedom should follow the design, and not which rows happened to be long."""
    clusters, typical = parts.clusters, getattr(parts.terms, "typical", None)
    if typical is None:
        return parts
    weight = clusters.weight * clusters.copies[clusters.codes]
    terms, rows = typical(weight), np.arange(len(weight))
    if parts.are_whole:  # Their sum is the information, which spares a pass over the rows.
        return _Parts(terms, clusters, parts.root).rewhitened(prior)
    total = terms.curvatures(rows, weight, np.zeros_like(rows), 1)[0]
    return _Parts(terms, clusters, _root(-total if prior is None else -total - prior, free))


class _Parts:
    """The clusters' scores and curvatures, in coordinates where the information is the identity."""

    def __init__(self, terms: Contributions, clusters: Clusters, root: Array) -> None:
        self.terms, self.clusters, self.root, self.size = terms, clusters, root, root.shape[1]
        # How many whole matrices may be held at once. Compact ones are no larger than the data.
        self.compact = getattr(terms, "leverage_matrices", None)
        self.most = len(clusters.copies) if self.compact else max(_MAX_CELLS // len(root) ** 2, 50)
        self._kept: list[_Batch] | None = None
        if self.compact and clusters.count < self.size / _MODEST:  # Nearly all will be needed.
            leverage = np.zeros(len(clusters.copies))
            self._kept = list(self._matrices(np.flatnonzero(clusters.copies)))
            for members, matrices in self._kept:
                leverage[members] = matrices.traces()
        else:
            leverage = clusters.totals(terms.leverages(root @ root.T))
        self.leverage = np.abs(leverage) * (clusters.copies > 0)

    @property
    def are_whole(self) -> bool:
        """Whether all clusters' matrices are at hand, and none is held by a basis."""
        return bool(self._kept) and all(each.basis is None for _, each in self._kept or ())

    def rewhitened(self, prior: Array | None) -> Self:
        """Whole matrices, moved to the coordinates in which they add up to the identity."""
        total, batches = _whitened(prior, self.root), self._kept or []
        for members, matrices in batches:
            total += matrices.total(self.clusters.copies[members])
        change = _root(-total, np.ones(self.size, bool))
        self.root = self.root @ change
        self._kept = [
            (own, ClusterMatrices(change.T @ each.core @ change)) for own, each in batches
        ]
        for members, matrices in self._kept:
            self.leverage[members] = np.abs(matrices.traces())
        return self

    @cached_property
    def scores(self) -> Array:
        totals = self.clusters.centered(cluster_scores(self.terms, self.clusters))
        return _times_in_place(totals.T, self.root)

    def _matrices(self, chosen: Array) -> Iterator[_Batch]:
        """The leverage matrices of some clusters, in batches of any order."""
        clusters, root = self.clusters, self.root
        if self._kept is not None:
            wanted = np.zeros(len(clusters.copies), bool)
            wanted[chosen] = True
            for members, matrices in self._kept:
                if (own := wanted[members]).any():
                    yield members[own], matrices.take(own)
            return
        for first in range(0, len(chosen), self.most):
            members = chosen[first : first + self.most]
            grouped = *clusters.rows_of(members), len(members)
            if self.compact:
                yield from ((members[own], found) for own, found in self.compact(root, *grouped))
            else:
                yield members, ClusterMatrices(root.T @ self.terms.curvatures(*grouped) @ root)

    def _heaviest(self, level: float) -> Array:
        heavy = np.flatnonzero(self.leverage > level)
        return heavy[np.argsort(-self.leverage[heavy], kind="stable")]

    def are_light(self) -> bool:
        """Whether every quantity rests on so many clusters that the jackknife would add nothing."""
        heavy, copies, limit = self._heaviest(_MODEST), self.clusters.copies, 0.8 * _MODEST
        if not len(heavy):
            return True
        if len(heavy) > self.most or self.clusters.count < 1 / _MODEST:
            return False
        rough = getattr(self.terms, "shares", lambda _: None)(self.root @ self.root.T)
        if rough is not None:
            squares = self.clusters.totals(rough)[:, heavy] ** 2 @ copies[heavy]
            if squares.max() < limit:
                return True
        # The largest eigenvalue of the sum of the squared matrices decides. It is above the mean
        # and above the diagonal, which is often greatest for the scale or a shape.
        batches = [(copies[own], matrices) for own, matrices in self._matrices(heavy)]
        if np.max(sum(weight @ each.column_norms(2) for weight, each in batches)) >= limit:
            return False
        squared = [(weight, each.squared()) for weight, each in batches]
        if sum(weight @ each.traces() for weight, each in squared) >= limit * self.size:
            return False
        total = sum((each.total(weight) for weight, each in squared), np.zeros((self.size,) * 2))
        return bool(np.linalg.eigvalsh(total)[-1] < limit)

    def sandwich(self) -> tuple[Array, Array]:
        """The scores, and the projection onto the directions that rest on a single cluster."""
        return self.scores, self._jackknife(self._heaviest(0.5)[: self.most], None)

    def leave_out(self) -> tuple[Array, Array]:
        """The same, with how far one Newton step moves the estimate without each cluster."""
        moves, heavy = self.scores.copy(), self._heaviest(_NEGLIGIBLE)
        if self.clusters.stratum is not None and moves.size * self.size <= _MAX_CELLS:
            added, alone = self._within_strata().leave_out(moves)
            return moves + added, alone.T @ alone
        if len(heavy) <= self.most and not hasattr(self.terms, "typical"):
            self._kept = list(self._matrices(heavy))  # The degrees of freedom need the same.
        return moves, self._jackknife(heavy, moves)

    def _within_strata(self) -> ClusterMatrices:
        """What is lost without each cluster, if the rest of its survey stratum makes up for it."""
        clusters, root = self.clusters, self.root
        count = len(clusters.copies)
        own = root.T @ self.terms.curvatures(*clusters.rows_of(np.arange(count)), count) @ root
        return ClusterMatrices((clusters.centered(own.T) * clusters.stratum_factors).T)

    def _jackknife(self, chosen: Array, scores: Array | None) -> Array:
        """Turn the scores of some clusters into their moves, in place. Returns the projection."""
        singleton = np.zeros((self.size,) * 2)
        for members, matrices in self._matrices(chosen):
            if scores is None:
                alone = matrices.gains()[1]
            else:
                added, alone = matrices.leave_out(scores[members])
                scores[members] += added
            if len(alone):
                singleton += alone.T @ alone
        return singleton

    def dof(self, prior: Array | None) -> Satterthwaite:
        batches = list(self._matrices(self._heaviest(_SLIGHT)[: self.most]))
        kept = np.concatenate([np.arange(0), *(members for members, _ in batches)])
        copies, factors = self.clusters.copies, self.clusters.survey_factors()
        known, zero = _whitened(prior, self.root), np.zeros((self.size,) * 2)

        def summed(weight: Array) -> Array:
            return sum((matrices.total(weight[members]) for members, matrices in batches), zero)

        others, pooled, count = copies * self.leverage, zero, np.inf
        others[kept] = 0.0
        if others.any() or not self.compact:  # A partial likelihood is no exact sum over clusters.
            pooled = np.eye(self.size) - known - summed(copies)
        if others.any():
            pooled *= others @ factors / others.sum()
            count = (others @ factors) ** 2 / (others @ (self.leverage * factors**2))
        total = np.eye(self.size)
        if self.clusters.survey is not None:
            total = summed(copies * factors) + pooled + known
        gains, singleton = [], zero
        is_large = sum(matrices.n_cells for _, matrices in batches) > _SINGLE_PRECISION
        for _, matrices in batches:
            gain, alone = matrices.gains()
            gains.append(gain.in_single_precision() if is_large else gain)
            singleton = singleton + alone.T @ alone if len(alone) else singleton
        rest = pooled + known + singleton
        if known.any() or singleton.any():  # These parts are fixed, so they add no noise.
            count *= (np.trace(rest) / max(np.trace(pooled), 1e-12)) ** 2
        own = gains, factors[kept], copies[kept]
        return Satterthwaite(self.root, *own, total, rest, count, self.clusters.dof_share)
