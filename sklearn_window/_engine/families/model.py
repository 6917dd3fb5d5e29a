"""The model of one family: how its maximum is searched for, diagnosed and described.

`FamilyModel` is the plain case, a likelihood with one peak at finite shapes. Splines, mixtures and
competing risks are subclasses that override what differs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sklearn_window._engine.checks.contrasts import Variables
from sklearn_window._engine.checks.family import check_family
from sklearn_window._engine.checks.moments import Finding
from sklearn_window._engine.covariance import Covariance
from sklearn_window._engine.design import Design
from sklearn_window._engine.families.constant import solve_few_epochs
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.epochs import epoch_of
from sklearn_window._engine.families.heavy_tails import keep_mean, refuse_heavy_tail, warn_mean
from sklearn_window._engine.families.layout import Effects, Layout
from sklearn_window._engine.families.objective import Block, Objective
from sklearn_window._engine.families.onsets import Onsets
from sklearn_window._engine.families.refit import warm_refitter
from sklearn_window._engine.families.report import report_family
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.families.simulate import simulate
from sklearn_window._engine.families.trend import climb_with_trend, diagnose_trend
from sklearn_window._engine.model import Diagnosis, Fitted, Model, Solution
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.distributions import Distribution, Exponential
from sklearn_window.distributions._curves import FittedCurves
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._family import DurationModel
from sklearn_window.exceptions import NoEstimateError

_RUNAWAY = 8.0  # A search that stalls with a free shape this large was on its way to a limit.
_FEW_ROWS = 200  # So few gain nothing by sharing integrals, which costs digits from the seventh.
FEWEST_ENDINGS = 3  # For a curve: a scale and a shape, and one to spare.
ENOUGH_ENDINGS = 10  # With so many, a failure is not put down to there being too few.


class Description(NamedTuple):
    """What to report for `(eta, *free shapes)`: values on their links' scales, and the Jacobian."""

    names: list[str]
    links: list[str]
    values: Array
    jacobian: Array


@dataclass(frozen=True)
class FamilyModel(Model):
    family: DurationModel
    sampling: SamplingModel
    effects: Effects

    is_single = True  # Whether it is one named family, which may be a component of a mixture.
    is_smooth = False  # Whether the data choose its form, so that it does not extrapolate.
    has_one_peak = True  # If so, a refit may start from another fit.
    ratio = "time ratio"  # What the exponential of a slope of `eta` is.

    # Its parameters.

    @property
    def families(self) -> Sequence["FamilyModel"]:
        return [self]

    @cached_property
    def shape_names(self) -> list[str]:
        return list(self.family._reported)

    @property
    def core_names(self) -> list[str]:
        return ["scale", *self.shape_names]

    @property
    def slope_names(self) -> list[str]:
        names = self.effects.names
        return [*names, *(f"shape:{names[j]}" for j in self.effects.shaped)]

    @cached_property
    def names(self) -> list[str]:
        """Of the entries of a point."""
        own = [each.name for each in self.sampling.parameters]
        return [*self.core_names, *own, *self.slope_names]

    @cached_property
    def layout(self) -> Layout:
        n_shapes, n_sampling = len(self.core_names) - 1, len(self.sampling.parameters)
        return Layout(n_shapes, n_sampling, len(self.effects.names), self.effects)

    @property
    def levels(self) -> Sequence[int]:
        """The core values that make all durations longer or shorter, and that no penalty holds."""
        return (0,)

    def bounds(self) -> tuple[Array, Array]:
        layout = self.layout
        lower, upper = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
        lower[layout.shapes], upper[layout.shapes] = self.family._bounds(layout.n_core - 1)
        for place, parameter in enumerate(self.sampling.parameters, layout.n_core):
            lower[place], upper[place] = parameter.lower, parameter.upper
        return lower, upper

    @property
    def core_penalty(self) -> Array | float:
        return 0.0

    @property
    def core_excess_prior(self) -> Array | float:
        return 0.0

    def needs_integrals(self, sample: Sample) -> bool:
        return self.sampling.needs_integrals(sample)

    def condensed(self, blocks: list[Block]) -> list[Block]:
        """Fewer rows whose log-likelihood has the same sum, if the family knows of any."""
        return blocks

    # Related models.

    def with_effects(self, **changes: object) -> Self:
        return replace(self, effects=self.effects._replace(**changes))  # type: ignore[arg-type]

    def with_sampling(self, sampling: SamplingModel) -> Self:
        return replace(self, sampling=sampling)

    def fitted(self, family: DurationModel) -> "FamilyModel":
        """This model with the choices that a search made, which a fit keeps in its family."""
        was_simplified = family is Exponential and self.family is not Exponential
        return self.constant_hazard(0.0)[0] if was_simplified else self

    @property
    def has_constant_form(self) -> bool:
        """Whether `constant_hazard` can stand in for this model."""
        return self.is_single or self.is_smooth

    def constant_hazard(self, log_mean: float) -> tuple["FamilyModel", Array]:
        """The simplest model of this kind, and its core at a given mean."""
        effects = self.effects._replace(shaped=(), targets=())
        return FamilyModel(Exponential, self.sampling, effects), np.array([log_mean])

    # The search.

    def objective(self, sample: Sample, design: Design | None = None) -> Objective:
        if not sample.ended.any():
            raise NoEstimateError(
                f"There is no finite estimate: none of the {len(sample)} interval(s) fitted ends "
                "inside its window (all are rc or dc). Longer or more windows are needed."
            )
        return Objective.of(self, sample, design)

    def restore(self, sample: Sample, fit: FamilyFit, design: Design | None = None) -> Objective:
        objective = Objective.of(self.fitted(fit.family), sample, design)
        objective.lower[fit.held] = objective.upper[fit.held] = fit.point[fit.held]
        return objective

    def solve(self, sample: Sample, design: Design | None = None) -> Solution:
        epoch = self.has_constant_form and epoch_of(self.sampling)
        simple = solve_few_epochs(self, sample, design, epoch) if epoch else None
        return simple or self.solve_curve(sample, design)

    def solve_curve(self, sample: Sample, design: Design | None) -> Solution:
        """If the likelihood needs quadrature, a simpler one is solved first."""
        simpler = self.sampling.simplified(sample)
        if simpler is None:
            return self.search(sample, design)
        return self.under_own_sampling(
            self.with_sampling(simpler[0]).solve(simpler[1], design), sample
        )

    def solve_if_sound(
        self, sample: Sample, design: Design | None, n_endings: float
    ) -> Solution | None:
        """None if the endings are too few for this model, so that a simpler one must do."""
        if n_endings >= ENOUGH_ENDINGS:
            return self.solve(sample, design)
        if n_endings < (FEWEST_ENDINGS if self.shape_names or self.effects.names else 1):
            return None
        with collect_warnings():
            try:
                solution = self.solve(sample, design)
                return solution if solution.likelihood.model.diagnose(*solution).is_sound else None
            except NoEstimateError:
                return None

    def under_own_sampling(self, simpler: Solution, sample: Sample) -> Solution:
        """From the solution under `sampling.simplified`, whose choices and bounds are kept."""
        (plain, maximum), own = simpler, self.sampling.parameters
        objective = replace(
            plain.model.with_sampling(self.sampling).objective(sample, plain.design),
            lower=np.insert(plain.lower, plain.layout.n_core, [each.lower for each in own]),
            upper=np.insert(plain.upper, plain.layout.n_core, [each.upper for each in own]),
        )
        start = np.insert(maximum.point, plain.layout.n_core, [each.start for each in own])
        return climb_with_trend(objective, start)

    def search(self, sample: Sample, design: Design | None) -> Solution:
        objective = self.objective(sample, design)
        if self.shape_names:
            require_variety(sample)
        return self.refine(objective, objective.start())

    def refine(self, objective: Objective, start: Array) -> Solution:
        """The maximum near `start`."""
        return Solution(objective, keep_mean(objective, start))

    # The verdict.

    def diagnose(self, objective: Objective, maximum: Maximum) -> Diagnosis:
        return diagnose_trend(objective, self.diagnose_family(objective, maximum))

    def diagnose_family(self, objective: Objective, maximum: Maximum) -> Diagnosis:
        if warn_mean(objective, maximum):
            return Diagnosis(maximum, has_covariance=False)
        at_limit, shapes = objective.at_limit(maximum.point), self.layout.shapes
        if maximum.status == "stalled":  # Rounding can stop a runaway shape short of its limit.
            at_limit[shapes] |= np.abs(maximum.point[shapes]) > _RUNAWAY
        if at_limit.any() and objective.is_exact(maximum.point):
            warn(
                "There is no finite estimate of the shape, because the covariates give every "
                "duration exactly. It is held at its limit, and no standard error applies. Check "
                "whether a covariate was derived from the durations."
            )
            return Diagnosis(replace(maximum, status="unbounded"), has_covariance=False)
        if at_limit.any():
            maximum = replace(maximum, status="unbounded", direction=at_limit * 1.0)
        if maximum.status == "converged":
            return Diagnosis(maximum)
        return self._failed(objective, maximum)

    @property
    def has_limits(self) -> bool:
        """Whether the family tends to a simpler one as a shape grows, which is then still a fit."""
        return self.family._has_limits

    def _failed(self, objective: Objective, maximum: Maximum) -> Diagnosis:
        refuse_heavy_tail(objective, maximum)
        culprits = [name for name in maximum.culprits(self.names) if name in self.core_names[1:]]
        if not (self.has_limits and culprits and np.isfinite(maximum.value)):
            check_convergence(maximum, self.names)
            return Diagnosis(maximum)
        require_finite_slopes(objective)
        warn(
            f"The data do not determine {culprits}: the likelihood levels off as the distribution "
            "tends to a limiting one. The curves are those of that limit, but the single "
            "parameters mean little and no standard error applies. Use a family with fewer shapes."
        )
        return Diagnosis(maximum, has_covariance=False)

    # The result.

    def report(self, objective: Objective, diagnosis: Diagnosis, vcov: Covariance) -> FamilyFit:
        return report_family(objective, diagnosis, vcov)

    def shapes(self, free: Array) -> Array:
        return self.family._link(free)[0]

    def describe(self, core: Array) -> Description:
        order = np.eye(len(core))[[*range(1, len(core)), 0]]
        links = [*self.family._reported.values(), "log"]
        return Description([*self.shape_names, "scale"], links, order @ core, order)

    def describe_slopes(self, core: Array) -> Array:
        """The matrix from the slopes of a point to those that are reported."""
        return np.eye(len(self.layout.column))

    def may_be_vague(self, name: str) -> bool:
        """Whether a huge error in this parameter says nothing against the fitted distribution."""
        return False

    # What is done with a fit.

    def simulate(
        self, fit: FamilyFit, sample: Sample, rng: np.random.Generator, shift: Values = 0.0
    ) -> Sample:
        return self.draw(
            fit.sampling(self.sampling), fit.distribution(sample.X, shift), sample, rng
        )

    def draw(
        self, sampling: SamplingModel, dist: Distribution, sample: Sample, rng: np.random.Generator
    ) -> Sample:
        return simulate(sampling, dist, sample, rng)

    def row_scores(self, fit: FamilyFit, sample: Sample, shift: Values = 0.0) -> Array:
        """Rows with distributions of their own can share integrals only through their curves."""
        curves = fit.curves(sample.X, shift, derive=False)
        if not (curves.by_row and self.needs_integrals(sample) and len(sample) > _FEW_ROWS):
            curves = FittedCurves(fit.distribution(sample.X, shift))
        return fit.sampling(self.sampling).row_log_likelihoods(curves, sample)

    def check(
        self,
        objective: Objective,
        fit: FamilyFit,
        sample: Sample,
        variables: Variables,
        onsets: bool,
    ) -> dict[str, Finding]:
        if fit.vcov is None:
            return {}
        return check_family(objective, fit.point, sample, variables, onsets=onsets)

    def refitter(
        self, sample: Sample, fit: FamilyFit, covariance: str | None
    ) -> Callable[[Array], Fitted | None] | None:
        # A ridge penalty follows the resample's own spreads.
        if not self.has_one_peak or self.has_limits or self.effects.alpha:
            return None
        if self.fitted(fit.family) is not self:  # A resample may have enough for the whole model.
            return None
        return warm_refitter(self.objective(sample), fit, covariance)


def require_finite_slopes(objective: Objective) -> None:
    """Raise if the covariates set apart a group in which nothing ends.

    That holds for every family alike, and is plain to see in the exponential one, whereas a
    flexible distribution can hide it among its other runaway parameters.
    """
    model = objective.model
    if not model.effects.names or model.effects.alpha or model.effects.steadied:
        return
    period = model.sampling.period if model.family._continuous else None
    sampling = sampling_model(period, Onsets(unrestricted=model.sampling.onsets.unrestricted))
    rows = replace(sampling.without_recall(objective.sample), cause=None)
    names = model.names[model.layout.slopes]
    plain = FamilyModel(Exponential, sampling, Effects(names)).objective(rows)
    maximum = plain.maximize(plain.start(), 1e-4)
    if maximum.status == "unbounded":
        check_convergence(maximum, plain.names)


def require_variety(sample: Sample) -> None:
    lengths = sample.total
    spread = np.ptp(lengths)
    if sample.upper is None and spread < 0.01 * lengths[0] and spread <= sample.tolerance.max():
        raise NoEstimateError(
            f"There is no finite estimate of the shape: all {len(sample)} sample(s) fitted "
            f"have the same length, {lengths[0]:g}. Use more varied data, or a distribution "
            "without a shape."
        )


def check_convergence(maximum: Maximum, names: list[str]) -> None:
    if maximum.status == "converged":
        return
    culprits = maximum.culprits(names)
    if maximum.status == "flat":
        raise NoEstimateError(
            f"There is no unique finite estimate: the likelihood is flat in {culprits}. The data "
            "are too few or too coarse for this model; fit one with fewer parameters."
        )
    if maximum.status == "unbounded" or not np.isfinite(maximum.value):
        raise NoEstimateError(
            f"There is no finite estimate: the likelihood keeps rising as {culprits} runs to its "
            "limit. This happens when too few intervals end, overall or in one group, or when "
            "their lengths do not vary. Use more data, fewer covariates or another family."
        )
    warn(
        f"The fit did not converge in {maximum.n_iter} steps; {culprits} was still moving. The "
        "likelihood may have no finite maximum, so do not rely on these estimates."
    )
