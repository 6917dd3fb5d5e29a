"""Reading the options `n_bins` and `bin_edges`."""

import numpy as np

from sklearn_window._engine.hazards.gaps import MAX_BINS, quantile_edges
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.options import check_count
from sklearn_window._helpers.typing import Array, Column
from sklearn_window.intervals._values import to_floats


def choose_edges(n_bins: int, bin_edges: Column | None, sample: Sample) -> Array:
    """The inner edges: as given, or quantiles of the whole gaps."""
    if bin_edges is None:
        if check_count("n_bins", n_bins, 1, MAX_BINS) == 1:
            return np.empty(0)
        return quantile_edges(sample.take(sample.ended & ~sample.ageless), n_bins)
    edges = to_floats(bin_edges, "bin_edges", range(np.size(bin_edges))).copy()
    if len(edges) >= MAX_BINS:
        raise ValueError(f"bin_edges has {len(edges)} edges. Use at most {MAX_BINS - 1}.")
    if not (np.all(np.diff(edges, prepend=0.0) > 0) and np.isfinite(edges).all()):
        raise ValueError(
            f"bin_edges={bin_edges!r} is not valid. Give the inner edges only: positive, finite "
            "and increasing."
        )
    return edges
