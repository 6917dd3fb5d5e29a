"""What all displays share."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeAlias, TypeVar

import numpy as np

from sklearn_window.intervals._types import Unit

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

    Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None
else:  # matplotlib is imported only when something is drawn.
    Axes = Axis = Panels = object

__all__ = ["Axes", "Display", "Panels"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#555555"
_GROUPS = (BLUE, ORANGE, GREEN, "#CC79A7", "#56B4E9", RED, "#000000")

_LONGEST_LEGEND = 7

# Otherwise matplotlib reads what lies between dollar signs as mathematics.
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

_UNITS = {
    "ms": "milliseconds",
    "s": "seconds",
    "min": "minutes",
    "h": "hours",
    "D": "days",
    "W": "weeks",
}

_Data = TypeVar("_Data")


def label_dates(ax: Axes) -> None:
    """Short labels for an axis of dates, which would otherwise overlap."""
    from matplotlib.dates import ConciseDateFormatter

    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def label_ratios(axis: Axis) -> None:
    """Plain numbers on a logarithmic axis, as many as its range has room for."""
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = axis.get_view_interval()
    steps = (1, 1.5, 2, 3, 5, 7) if high < 15 * low else (1, 3) if high < 1e4 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def name_ticks(axis: Axis, places: Iterable[float], names: Iterable[object]) -> None:
    """Ticks that show a user's words."""
    axis.set_ticks(list(places), [str(name) for name in names], **_AS_TEXT)


class Display(Generic[_Data]):
    """Numbers in `data`, drawn by `plot`. `_draw` takes one axes for each panel."""

    _panels: ClassVar[int] = 1
    _draw: Callable[..., None]

    def __init__(self, data: _Data) -> None:
        self.data = data

    def _text(self, value: object) -> str:
        """A label that holds a user's words, which `_keep_texts` then shows as they are."""
        text = str(value)
        # A legend would skip a label that starts with an underscore.
        passed = " " + text if text.startswith("_") else text
        self._texts[passed] = text
        return passed

    def _label(self, part: object = None) -> str | None:
        """The legend's entry for this display, or for a part of it."""
        words = [str(each) for each in (self.name, part) if each is not None]
        return self._text(": ".join(words)) if words else None

    def _timed(self, label: str) -> str:
        """The label of an axis of time, with its unit if that was given."""
        return label if self._unit is None else self._text(f"{label} ({self._unit})")

    def _per_unit(self) -> str:
        """What follows the label of a rate."""
        if self._unit is None:
            return ""
        return f" (per {self._unit.removesuffix('s' * (len(self._unit) > 3))})"

    def _colors(self, ax: Axes, count: int) -> list[str]:
        """For a display of several groups. Later displays on these axes get other colours."""
        first = vars(ax)["_window_displays"] - 1
        vars(ax)["_window_displays"] = first + count
        if first + count > len(_GROUPS):
            from matplotlib import colormaps, colors

            return [colors.to_hex(c) for c in colormaps["turbo"](np.linspace(0.05, 0.95, count))]
        return list(_GROUPS[first : first + count])

    def _legend(self, ax: Axes, beside: bool = False, **options: Any) -> None:
        """Where it covers least, or beside the axes if it is long."""
        entries = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        if beside or len(entries) > _LONGEST_LEGEND:
            options = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), **options}
        if entries:
            ax.legend(entries.values(), entries, **{"frameon": False, "loc": "best", **options})

    def _keep_texts(self, ax: Axes) -> None:
        from matplotlib.text import Text

        for text in ax.findobj(Text) if self._texts else ():
            if text.get_text() in self._texts:
                text.set(text=self._texts[text.get_text()], **_AS_TEXT)

    def plot(self, ax: Panels = None, *, name: str | None = None, time_unit: Unit = None) -> Self:
        """Draw the numbers.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each panel, optional
            By default a new figure. Each display drawn on the same axes gets its own colour.
        name : str, optional
            The group's name in the legend.
        time_unit : str, optional
            The unit that the axes of time name, such as "days", or "D" as in the table's builder.

        Returns
        -------
        The display, with `ax_` and `figure_`.
        """
        if ax is None:
            import matplotlib.pyplot as plt

            size = (6.4, 4.0) if self._panels == 1 else (9.6, 4.0)
            ax = plt.subplots(1, self._panels, figsize=size, layout="constrained")[1]
            vars(np.ravel(np.array(ax))[0])["_window_own_figure"] = True
        axes = np.ravel(np.array(ax, dtype=object))
        if len(axes) != self._panels:
            raise ValueError(
                f"{type(self).__name__} draws on {self._panels} axes, but ax has {len(axes)}."
            )
        self.ax_, self.figure_ = axes[0] if self._panels == 1 else axes, axes[0].figure
        earlier = getattr(axes[0], "_window_displays", 0) if axes[0].has_data() else 0
        axes[0]._window_displays = earlier + 1
        self._is_overlay = bool(earlier)
        self._unit = None if time_unit is None else _UNITS.get(str(time_unit), str(time_unit))
        self.name, self._color = name, _GROUPS[earlier % len(_GROUPS)]
        # The colour of data beside a fit: neutral for one group, and the group's own for several.
        self._data_color = GREY if name is None and not earlier else self._color
        # A new legend holds the entries of earlier displays too, so the axes remember their texts.
        self._texts: dict[str, str] = vars(axes[0]).setdefault("_window_texts", {})
        self._draw(*axes)
        for panel in axes:
            panel.spines[["top", "right"]].set_visible(False)
            self._keep_texts(panel)
        return self
