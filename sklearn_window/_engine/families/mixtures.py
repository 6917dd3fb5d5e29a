"""Searching the many peaks of a mixture's likelihood, and telling real ones from spikes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax

from sklearn_window._engine.design import Design
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.heavy_tails import keep_mean, warn_mean
from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.model import (
    Description,
    FamilyModel,
    require_finite_slopes,
    require_variety,
)
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import Diagnosis, Solution
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.options import make_generator
from sklearn_window._helpers.typing import Array, Seed
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Mixture
from sklearn_window.distributions._curves import linked
from sklearn_window.distributions._family import DurationModel
from sklearn_window.distributions._mixture_family import MixtureFamily

_SCOUTED = 1500  # Starts are tried on about this many distinct rows at most.
_STEPS = 60
_ABSENT = -25.0  # The log weight of a component for which no place was found.


def memberships(dist: Mixture, sample: Sample, sampling: SamplingModel) -> Array:
    """The probability that each row belongs to each component, as rows x components."""
    with np.errstate(all="ignore"):
        logs = [
            sampling.row_log_likelihoods(part, sample, conditional=False)
            for part in dist.components
        ]
        return softmax(np.transpose(logs) + np.log(dist.weights).T, axis=1)


def mixture(
    families: Sequence[DurationModel],
    sampling: SamplingModel,
    effects: Effects,
    n_starts: int,
    seed: Seed,
) -> "MixtureModel":
    """The covariates `effects.shaped` move the log odds of every component but the first."""
    family, columns = MixtureFamily(list(families)), list(effects.shaped)
    n_others, n_shapes = len(families) - 1, len(family._reported)
    targets = [j for j in range(n_shapes - n_others, n_shapes) for _ in columns]
    effects = effects._replace(shaped=columns * n_others, targets=targets)
    return MixtureModel(family, sampling, effects, columns, n_starts, seed)


@dataclass(frozen=True)
class MixtureModel(FamilyModel):
    family: MixtureFamily
    weight_columns: list[int]
    n_starts: int
    seed: Seed

    is_single = has_one_peak = False

    def _of(self, families: Sequence[DurationModel]) -> "MixtureModel":
        """A mixture of other components."""
        effects = self.effects._replace(shaped=self.weight_columns)
        return mixture(families, self.sampling, effects, self.n_starts, self.seed)

    def search(self, sample: Sample, design: Design | None) -> Solution:
        objective = self.objective(sample, design)
        return Solution(objective, self._highest_peak(objective))

    def _highest_peak(self, objective: Objective) -> Maximum:
        """Explore from every start on thinned rows, then finish the best that is no spike."""
        if any(self.family.sizes):
            require_variety(objective.sample)
        log_t, weight, events, slopes = objective.lengths()
        scout = _scout(objective, slopes[: len(self.effects.names)])
        own = slopes if scout is objective else slopes[:0]
        peaks = [
            scout.maximize(np.append(start, own), 1e-3, max_steps=_STEPS)
            for start in self._starts(log_t, weight, events)
        ]
        tried = np.inf
        for peak in sorted(peaks, key=lambda peak: -peak.value):
            if not peak.value < tried - 1e-3 or _has_spike(scout, peak.point):
                continue
            tried, start = peak.value, np.append(peak.point, slopes[len(own) :])
            maximum = keep_mean(objective, start, 1e-6, _STEPS)
            if np.isfinite(maximum.value) and not _has_spike(objective, maximum.point):
                return maximum
        return self._without_last(objective)

    def _starts(self, log_t: Array, weight: Array, events: float) -> list[list[float]]:
        """Parts of equal size, small parts at the top and at the bottom, then random ones."""
        rng, count = make_generator(self.seed), len(self.family.families)
        even, starts = np.arange(1, count) / count, []
        order = np.argsort(log_t)
        log_t, weight = log_t[order], weight[order]
        ranks = (np.cumsum(weight) - weight / 2) / weight.sum()
        for number in range(self.n_starts if count > 1 else 1):
            fixed = [even, 1 - (1 - even) ** 3, even**3]
            cuts = fixed[number] if number < 3 else np.sort(rng.uniform(size=count - 1))
            places = np.roll(np.arange(count), number) if number < 3 else rng.permutation(count)
            group = places[np.searchsorted(cuts, ranks)]
            if number >= 3 and number % 2:  # One component within another.
                middle, reach = rng.uniform(0.1, 0.9), rng.uniform(0.1, 0.35)
                group = np.where(group == places[0], places[1], group)
                group[np.abs(ranks - middle) < reach] = places[0]
            starts.append(self.family.start_from(log_t, weight, events, group))
        return starts

    def _without_last(self, objective: Objective) -> Maximum:
        """When every start ends in a spike: one component fewer, and the last with no weight."""
        *others, last = self.family.families
        if not others:
            return objective.maximize(objective.start())
        fewer = self._of(others)
        maximum, core = (
            fewer.search(objective.sample, objective.design).maximum,
            fewer.layout.n_core,
        )
        points, logits = fewer.family.split(maximum.point[:core])
        spare = np.array(last._start(*objective.lengths()[:3]))
        point = self.family.join([*points, spare], np.append(logits, logits.max() + _ABSENT))
        point = np.append(point, maximum.point[core:])
        point = np.pad(point, (0, objective.layout.size - len(point)))
        with np.errstate(all="ignore"):
            value, _, hessian = objective(point)
        none = np.zeros(len(point))
        return Maximum(point, value, hessian, "flat", none > 0, none, maximum.n_iter)

    def diagnose_family(self, objective: Objective, maximum: Maximum) -> Diagnosis:
        require_finite_slopes(objective)
        count, core = len(self.family.families), objective.layout.n_core
        sure = maximum.status == "converged" and not objective.at_limit(maximum.point).any()
        if not maximum.free.any():
            warn(
                "A component is needless, and has been given no weight: from every start it "
                "collapsed onto a few lengths. Use fewer components. If lengths are tied because "
                "of the clock, pass resolution or give bands."
            )
            return Diagnosis(maximum, has_covariance=False)
        order = self.family.order(self.shapes(maximum.point[1:core]))
        gains = [self._gain(objective, maximum, j) for j in order]
        sizes = np.add(self.family.sizes, 2 + len(self.weight_columns))[order]
        costs = sizes * np.log(max(objective.size, 2)) / 2
        worst = int(np.argmin(np.subtract(gains, costs) + 1e-3 * np.arange(count)[::-1]))
        if gains[worst] < costs[worst]:
            # AIC asks for a gain of one for each parameter, and so does held-out prediction.
            useful = gains[worst] > sizes[worst]
            warn(
                f"Component {worst + 1} of {count} is "
                f"{'weakly supported' if useful else 'needless'}: it raises the log-likelihood by "
                f"{max(gains[worst], 0):.1f}, where BIC asks for {costs[worst]:.1f}. The "
                "distribution may fit, but its weights and components mean little. "
                + (
                    "It may still improve predictions, so keep it for those if compare_models does."
                    if useful
                    else "Leave that family out."
                )
            )
        elif warn_mean(objective, maximum):
            sure = False
        elif not sure:
            warn(
                "The data do not determine every component: the likelihood has no peak, as when "
                "one is shorter than the clock's step or longer than the windows. No standard "
                "error applies, and the mean is not to be trusted. Use fewer components."
            )
        return Diagnosis(maximum, has_covariance=sure)

    def _gain(self, objective: Objective, maximum: Maximum, dropped: int) -> float:
        """How much the likelihood falls when a component goes, and the others adapt."""
        points, logits = self.family.split(maximum.point[: objective.layout.n_core])
        kept = [j for j in range(len(points)) if j != dropped]
        model = self._of([self.family.families[j] for j in kept])
        fewer = model.objective(objective.sample, objective.design)
        by_weight = maximum.point[objective.layout.slopes.stop :].reshape(len(points) - 1, -1)
        by_weight = np.pad(by_weight, ((1, 0), (0, 0)))[kept]
        slopes = np.append(
            maximum.point[objective.layout.n_core : objective.layout.slopes.stop],
            by_weight[1:] - by_weight[0],
        )
        start = np.append(self.family.join([points[j] for j in kept], logits[kept]), slopes)
        other = fewer.maximize(fewer.start() if len(kept) == 1 else start, 1e-3, max_steps=_STEPS)
        return np.inf if _has_spike(fewer, other.point) else maximum.value - other.value

    @property
    def slope_names(self) -> list[str]:
        numbers, names = range(1, len(self.family.families)), self.effects.names
        return [*names, *(f"weight_{k}:{names[j]}" for k in numbers for j in self.weight_columns)]

    def describe_slopes(self, core: Array) -> Array:
        """Each component's log odds against the longest. A point has those against the first."""
        order = self.family.order(self.shapes(core[1:]))
        axes = np.eye(len(order))[order, 1:]
        contrasts = np.kron(axes[:-1] - axes[-1], np.eye(len(self.weight_columns)))
        return block_diag(np.eye(len(self.effects.names)), contrasts)

    def may_be_vague(self, name: str) -> bool:
        return name.startswith("weight_")

    def describe(self, core: Array) -> Description:
        """By rising mean: each component's shapes and scale, then all weights but the last."""
        family, order = self.family, self.family.order(self.shapes(core[1:]))
        axes, logit_axes = family.split(np.eye(len(core)))
        names: list[str] = []
        links: list[str] = []
        rows: list[Array] = []
        for number, j in enumerate(order, 1):
            reported = {**family.families[j]._reported, "scale": "log"}
            names += [f"{name}_{number}" for name in reported]
            links += reported.values()
            rows += [*axes[j][1:], axes[j][0]]
        values, logits = list(np.dot(rows, core)), logit_axes @ core
        for number, j in enumerate(order[:-1], 1):
            rest = order[order != j]
            names.append(f"weight_{number}")
            links.append("logit")
            values.append(logits[j] - logsumexp(logits[rest]))
            rows.append(logit_axes[j] - softmax(logits[rest]) @ logit_axes[rest])
        return Description(names, links, np.array(values), np.array(rows))


def _scout(objective: Objective, slopes: Array) -> Objective:
    """The regression itself, or if that is dear, one on few distinct rows with no covariates."""
    if objective.rows.n_slots <= _SCOUTED or not objective.family._continuous:
        return objective
    sample, stretch = objective.sample, np.exp(-objective.design.Z @ slopes)
    duration, age = sample.middle * stretch, sample.age * stretch
    aged = bool(np.any(age > 0))
    rows = replace(
        sample,
        duration=_thinned(duration, 40 if aged else 200),
        age=_thinned(age, 8) if aged else age,
        upper=None,
        X=None,
    )
    exact = sampling_model(None, objective.model.sampling.onsets)
    return replace(objective.model, sampling=exact, effects=Effects()).objective(rows)


def _thinned(values: Array, count: int) -> Array:
    """Positive values, each moved to the centre of a cell that is narrow in rank and in ratio."""
    rows = np.flatnonzero(values > 0)
    rows = rows[np.argsort(values[rows])]
    logs, thinned = np.log(values[rows]), values.copy()
    ranks = np.searchsorted(logs, logs) * count // max(len(logs), 1)
    cell = ranks + ((logs - logs[:1]) * count / 40).astype(int)
    thinned[rows] = np.exp(np.bincount(cell, logs)[cell] / np.bincount(cell)[cell])
    return thinned


def _has_spike(objective: Objective, point: Array) -> bool:
    """Whether a component owes its likelihood to sitting on a few exact lengths.

    Such peaks rise without end, or are accidents of the sample. A component is a spike if it
    rests on under three distinct lengths, or on under ten and is far narrower than another.
    """
    family, sample = objective.family, objective.sample
    exact = sample.measured
    if objective.model.sampling.period or not family._continuous or not exact.any():
        return False
    Z, rows = objective.design.matrix[exact], sample.take(exact)
    with np.errstate(all="ignore"):
        shapes = linked(family._link, objective.layout.core(family, point, Z)[1:])[0]
        dist = family._build(shapes, np.exp(point[0]))
        assert isinstance(dist, Mixture)
        lengths = rows.total * np.exp(-(Z @ point[objective.layout.slopes]))
        logs = [part._logpdf(lengths) for part in dist.components]
        shares = softmax(logs + np.log(dist.weights).reshape(len(logs), -1), axis=0) * rows.weight
        value = np.unique(np.round(np.log(lengths), 6), return_inverse=True)[1]
        masses = np.array([np.bincount(value, share) for share in shares])
        distinct = masses.sum(axis=1) ** 2 / (masses**2).sum(axis=1) - Z.shape[1]
        quartiles = np.log([part.ppf([0.25, 0.75]) for part in dist.components])
        width = np.diff(quartiles)[:, 0]
    few = np.where(width < 0.1 * width.max(), 10, np.where(width < 0.5, 3, -np.inf))
    return len(width) > 1 and bool(np.any((distinct < few) & (masses.sum(axis=1) > 0.5)))
