"""From users' records to the interval table that every estimator takes as `y`."""

from sklearn_window.intervals._clock import to_numbers
from sklearn_window.intervals._durations import from_durations, from_length_biased, from_residuals
from sklearn_window.intervals._events import from_events
from sklearn_window.intervals._heaps import widen_heaps
from sklearn_window.intervals._next_state import next_state
from sklearn_window.intervals._reshape import cut_windows, merge_gaps
from sklearn_window.intervals._signal import from_signal
from sklearn_window.intervals._spans import from_spans
from sklearn_window.intervals._start_stop import from_start_stop
from sklearn_window.intervals._table import check_intervals
from sklearn_window.intervals._toggles import from_toggles
from sklearn_window.intervals._transitions import from_transitions

__all__ = [
    "check_intervals",
    "cut_windows",
    "from_durations",
    "from_events",
    "from_length_biased",
    "from_residuals",
    "from_signal",
    "from_spans",
    "from_start_stop",
    "from_toggles",
    "from_transitions",
    "merge_gaps",
    "next_state",
    "to_numbers",
    "widen_heaps",
]
