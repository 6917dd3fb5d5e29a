"""The groups' curves with their confidence bands: the figure for a paper."""

from collections.abc import Hashable, Mapping
from typing import Self

import numpy as np
import pandas as pd

from sklearn_window._engine.confidence import margin_of_error
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.spline.knots import horizon
from sklearn_window._helpers.options import check_choice, normal_quantile
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import warn_once
from sklearn_window.inference._average import Standardization
from sklearn_window.inference._average_request import Request, read_request
from sklearn_window.inference._averaging import Averaging
from sklearn_window.intervals._refusals import refuse_bounds
from sklearn_window.plotting._base import GREY, Axes, Display, Panels, label_ratios

_LIMITS = ["estimate", "lower", "upper"]
_LAST_SURVIVAL = 0.02  # By default the axis ends when no group has more than this left.
_N_TIMES, _N_AVERAGED_TIMES, _MOST_STEPS = 200, 50, 2000
_MOST_CELLS = 4_000_000  # Of curves x rows, at a time.
_HALF_STEP = 1e-3  # A hazard is the fall of the log survival over twice this share of the time.


class SurvivalDisplay(Display[pd.DataFrame]):
    """Each group's survival, hazard or cumulative incidence, with a pointwise confidence band.

    The curves are those of `inference.average_prediction`, so they allow for length bias and are
    averaged over the other covariates. At ages at which none of a group's rows was observed, its
    curve is dashed and its band is fainter.

    Parameters
    ----------
    data : DataFrame
        By `group` and `time`: `estimate`, `lower`, `upper`, and whether it is `extrapolated`.

    Attributes
    ----------
    ax_ : Axes
    figure_ : Figure

    See Also
    --------
    sklearn_window.inference.contrast : The differences between the curves.
    FitDisplay : The fit against the rows.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> from lifelines.datasets import load_gbsg2
    >>> trial = load_gbsg2()
    >>> y = sw.intervals.from_durations(trial.time / 365, event=trial.cens)
    >>> fit = sw.WindowLogNormal(formula="horTh + log(pnodes)").fit(trial, y)
    >>> display = sw.plotting.SurvivalDisplay.from_estimator(
    ...     fit, trial, y, at={"horTh": ["no", "yes"]}, at_risk=True, time_unit="years"
    ... )
    >>> print(display.ax_.get_xlabel())
    Duration (years)
    """

    @classmethod
    @warn_once()
    def from_estimator(
        cls,
        model: Model,
        X: Rows,
        y: Table | None = None,
        *,
        at: Mapping[Hashable, Column] | None = None,
        kind: str = "survival",
        cause: Hashable = None,
        state: Hashable = None,
        times: Column | None = None,
        confidence: float | None = 0.95,
        at_risk: bool = False,
        log_time: bool = False,
        time_unit: str | None = None,
        sample_weight: Column | None = None,
        ax: Panels = None,
        name: str | None = None,
    ) -> Self:
        """Draw a curve for each stratum, or for each value in `at`.

        Parameters
        ----------
        model : fitted estimator, pipeline or search
        X, y, sample_weight
            The table, or covariates and the table, as for `fit`.
        at : dict, optional
            Values for columns of `X`, such as `{"night": [0, 1]}`; by default the strata.
        kind : {"survival", "hazard"}, default "survival"
            For whole epochs or counts, the hazard is the probability of ending at each.
        cause : label, optional
            Draw the cumulative incidence of this cause instead.
        state : label, optional
            The state to describe, if the model has several.
        times : array, optional
            Where to compute the curves. By default they end with the data, or when 98% of every
            group has ended.
        confidence : float or None, default 0.95
            None draws no bands.
        at_risk : bool, default False
            Add a table of the numbers at risk. It counts the rows of known age, unweighted by
            survey weights.
        log_time : bool, default False
            Make the axis of time logarithmic.
        time_unit : str, optional
            The unit that the axes name, such as "days".
        ax : matplotlib Axes, optional
        name : str, optional
            The fit's name, when several share the axes.

        Returns
        -------
        SurvivalDisplay
        """
        check_choice("kind", kind, ("survival", "hazard"))
        if kind == "hazard" and cause is not None:
            raise ValueError(
                f"cause={cause!r} asks for a cumulative incidence, and kind='hazard' for the "
                "hazard of any ending. Give one of them."
            )
        if confidence is not None:
            normal_quantile(confidence)
        table = Standardization(model, X, y, at, state, sample_weight)
        labels, designs, members = zip(*table.groups(), strict=True)
        with np.errstate(all="ignore"):
            averaging = Averaging(table.estimator, table.sample, list(designs))
            step, confidence = (
                averaging.step,
                confidence if averaging.has_errors else None,
            )
            if kind == "hazard" and not (averaging.is_continuous or step):
                raise ValueError(
                    f"The curve of {type(table.estimator).__name__} has steps, so it has no hazard "
                    "to draw. Fit WindowSpline."
                )
            spans = np.array([_span(averaging, rows) for rows in members])
            if times is None:
                times = _default_times(averaging, spans, step, log_time, kind == "hazard")
            request = read_request(table.estimator, np.unique(times), cause=cause)
            limits = _curves(averaging, request, kind, step, confidence)
        grid = request.at
        data = pd.DataFrame(
            limits.reshape(3, -1).T,
            pd.MultiIndex.from_product([labels, grid], names=["group", "time"]),
            _LIMITS,
        )
        data["extrapolated"] = ((grid < spans[:, :1]) | (grid > spans[:, 1:])).ravel()
        data.attrs = {
            "quantity": kind if cause is None else f"cumulative incidence of {cause}",
            "title": table.group_name,
            "confidence": confidence,
            "steps": not averaging.is_continuous,
            "per_step": bool(step),
            "log_time": log_time,
        }
        if at_risk:
            if table.sample.truncation_upper is not None:
                refuse_bounds(
                    table.sample,
                    "Rows that had not ended are missing from such a table, so it has no numbers "
                    "at risk. Leave at_risk out.",
                )
            ticks = _ticks(grid, log_time)
            counts = [_at_risk(rows, ticks) for rows in members]
            is_partial = any(rows.ageless.any() for rows in members)
            data.attrs["at_risk"] = {"times": ticks, "counts": counts, "partial": is_partial}
        return cls(data).plot(ax, name=name, time_unit=time_unit)

    def _draw(self, ax: Axes) -> None:
        data, options = self.data, self.data.attrs
        groups = list(data.index.unique("group"))
        colors = self._colors(ax, len(groups))
        for group, color in zip(groups, colors, strict=True):
            self._draw_curve(ax, data.loc[group], color, self._label(group or None))
        times = data.index.unique("time")
        if options.get("log_time"):
            ax.set(xscale="log", xlim=(times[times > 0].min(), times.max()))
            label_ratios(ax.xaxis)
        else:
            ax.set_xlim(0, max(times.max(), ax.dataLim.x1))
        quantity = options.get("quantity", "survival")
        if quantity == "hazard":
            label = self._text(f"Hazard{self._per_unit()}")
            label = "Probability of ending, if not before" if options.get("per_step") else label
            # A hazard that has no bound at zero would flatten the rest.
            later = data["estimate"][data.index.get_level_values("time") >= times[len(times) // 20]]
            later = data["estimate"] if options.get("per_step") else later
            top = min(1.1 * data[_LIMITS].max(axis=None), 1.6 * later.max())
        elif quantity == "survival":
            label, top = "Probability of lasting longer", 1.02
        else:
            label = self._text(quantity[0].upper() + quantity[1:])
            top = min(1.15 * data[_LIMITS].max(axis=None), 1.02)
        top = max(top, vars(ax).get("_window_top", 0) * self._is_overlay)
        vars(ax)["_window_top"] = top
        ax.set(xlabel=self._timed("Duration"), ylabel=label, ylim=(0, top if top > 0 else 1))
        if (data["extrapolated"] & data["estimate"].notna()).any():
            ax.plot([], [], "--", color=GREY, label="beyond the data")
        self._legend(ax, title=self._text(options["title"]) if options.get("title") else None)
        if "at_risk" in options:
            self._draw_at_risk(ax, groups, colors)

    def _draw_curve(self, ax: Axes, curve: pd.DataFrame, color: str, label: str | None) -> None:
        steps, beyond = self.data.attrs.get("steps"), curve["extrapolated"].to_numpy()
        # The dashes begin at the last point within the data.
        dashed = beyond | np.append(beyond[1:], False) | np.append(False, beyond[:-1])
        for shown, style, alpha in (~beyond, "-", 0.22), (dashed, "--", 0.08):
            if style == "--" and not beyond.any():
                continue
            ax.plot(
                curve.index,
                curve["estimate"].where(shown),
                style,
                color=color,
                lw=1.6,
                drawstyle="steps-post" if steps else "default",
                label=label if style == "-" else None,
            )
            if curve["lower"].notna().any():
                ax.fill_between(
                    curve.index,
                    curve["lower"],
                    curve["upper"],
                    shown.tolist(),
                    step="post" if steps else None,
                    color=color,
                    alpha=alpha,
                    lw=0,
                )

    def _draw_at_risk(self, ax: Axes, groups: list[str], colors: list[str]) -> None:
        """The table hangs below the axis, so that it needs no axes of its own."""
        table = self.data.attrs["at_risk"]
        line = vars(ax).get("_window_at_risk", 0) * self._is_overlay

        def write(text: str, time: float | None, shift: float, **style: object) -> None:
            place = (0, 0) if time is None else (time, 0)
            coordinates = "axes fraction" if time is None else ("data", "axes fraction")
            ax.annotate(
                text,
                place,
                (shift, -46 - 13 * line),
                xycoords=coordinates,
                textcoords="offset points",
                annotation_clip=False,
                **{"fontsize": "small", **style},  # type: ignore[arg-type]
            )

        if not line:
            ax.set_xticks(table["times"])
            heading = "Number at risk" + ", of the rows of known age" * table["partial"]
            write(heading, None, -12, ha="left", fontweight="bold")
        for group, color, counts in zip(groups, colors, table["counts"], strict=True):
            line += 1
            write(self._label(group or None) or "", None, -22, ha="right", color=color)
            for time, count in zip(table["times"], counts, strict=True):
                write(f"{count:,.0f}", time, 0, ha="center")
        vars(ax)["_window_at_risk"] = line
        if vars(ax).get("_window_own_figure"):
            self.figure_.set_figheight(4.3 + 0.18 * line)


def _span(averaging: Averaging, rows: Sample) -> tuple[float, float]:
    """The least and the greatest age at which a group's rows were observed."""
    if not len(rows):
        return np.inf, -np.inf
    enters_late = ~rows.running | averaging.estimator._fitted_sampling().onsets.unrestricted
    first = np.where(enters_late, rows.age, 0.0) + rows.bounds[0]
    return float(np.fmin.reduce(first)), horizon(rows)


def _default_times(
    averaging: Averaging, spans: Array, step: float | None, log_time: bool, of_hazard: bool
) -> Array:
    last = averaging.quantiles(np.full((len(spans), 1), _LAST_SURVIVAL))
    end = min(spans[:, 1].max(), np.nan_to_num(last, nan=np.inf).max())
    count = _N_TIMES if averaging.population is None else _N_AVERAGED_TIMES
    times = end * np.linspace(0, 1, count + 1) ** 2  # Curves bend most at first.
    if log_time:
        seen = averaging.sample.total[averaging.sample.total > 0]
        times = np.geomspace(min(np.quantile(seen, 0.01), end / 10), end, count)
    elif of_hazard:
        times = times[times >= end / 200]
    times = np.append(times, spans[(spans > times[0]) & (spans < end)])
    if step:
        times = step * np.ceil(times / step - 1e-9)
        if end / step < 4 * count:
            times = step * np.arange(np.rint(times[0] / step), np.rint(times.max() / step) + 1)
    elif not averaging.is_continuous and averaging.population is None:
        rows = averaging.sample
        steps = np.unique(np.append(rows.total, [] if rows.upper is None else rows.upper))
        steps = steps[(steps >= times[0]) & (steps <= end)]
        times = np.append(times, steps[:: 1 + len(steps) // _MOST_STEPS])
    return times


def _curves(
    averaging: Averaging, request: Request, kind: str, step: float | None, confidence: float | None
) -> Array:
    """The estimates and their limits x groups x times."""
    n_rows = 1 if averaging.population is None else len(averaging.sample)
    n_parts = min(
        1 + len(request.at) * len(averaging.designs) * n_rows // _MOST_CELLS, len(request.at)
    )
    parts = []
    for times in np.array_split(request.at, n_parts):
        own = request._replace(at=times)
        if kind == "hazard":
            parts.append(_hazard(averaging, own, step, confidence))
        else:
            parts.append(averaging.limits(own, confidence))
    return np.concatenate(parts, axis=2)


def _hazard(
    averaging: Averaging, request: Request, step: float | None, confidence: float | None
) -> Array:
    """That of the averaged distribution, with limits that are symmetric on the log scale."""
    times = request.at
    width = step or 2 * _HALF_STEP * times
    after = times + width / 2
    edges = np.column_stack([np.maximum(after - width, 0.0), after])
    averages = averaging.averages(request._replace(at=edges.ravel()))
    survival = averages.estimate
    falls = np.kron(np.eye(len(survival) // 2), [1.0, -1.0])
    fall = np.log(survival[::2] / survival[1::2])
    factor = np.nan * fall
    if confidence is not None:
        variance = averaging.variance(averages, np.where(falls, falls / survival, 0.0))
        factor = np.exp(margin_of_error(variance, confidence) / fall)
    limits = np.reshape([fall, fall / factor, fall * factor], (3, -1, len(times)))
    return np.asarray(-np.expm1(-limits) if step else limits / width)


def _ticks(times: Array, log_time: bool) -> list[float]:
    from matplotlib.ticker import Locator, LogLocator, MaxNLocator

    first = times[times > 0].min() if log_time else 0.0
    locator: Locator = MaxNLocator(7, steps=[1, 2, 2.5, 5, 10])
    if log_time:
        locator = LogLocator(subs=(1, 3) if times.max() < 1e4 * first else (1,))
    ticks = np.asarray(locator.tick_values(first, times.max()))
    return list(ticks[(ticks >= first) & (ticks <= times.max())].tolist())


def _at_risk(rows: Sample, times: list[float]) -> list[float]:
    """How many rows had reached each age while they were watched."""
    slack = rows.tolerance
    return [
        float(
            rows.frequency
            @ ((rows.age + rows.bounds[0] <= time + slack) & (rows.total >= time - slack))
        )
        for time in times
    ]
