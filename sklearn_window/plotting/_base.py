"""What all displays share."""

from typing import Any, ClassVar, Self

import numpy as np

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#555555"


class Display:
    """Numbers in `data`, drawn by `plot`."""

    _panels: ClassVar[int] = 1

    def __init__(self, data: Any) -> None:
        self.data = data

    def _draw(self, ax: Any) -> None:
        raise NotImplementedError

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure. A display with two panels takes two axes."""
        if ax is None:
            import matplotlib.pyplot as plt

            size = (6.4, 4.0) if self._panels == 1 else (9.6, 4.0)
            ax = plt.subplots(1, self._panels, figsize=size, layout="constrained")[1]
        axes = np.ravel(np.array(ax, dtype=object))
        if len(axes) != self._panels:
            raise ValueError(
                f"{type(self).__name__} draws on {self._panels} axes, but ax has {len(axes)}."
            )
        self.ax_, self.figure_ = axes[0] if self._panels == 1 else axes, axes[0].figure
        self._draw(self.ax_)
        return self
