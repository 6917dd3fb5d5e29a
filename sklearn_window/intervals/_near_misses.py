"""Spans that miss each other, or an edge, by a tick of the clock: moving them, or warning."""

import numpy as np

from sklearn_window._helpers.arrays import heads, keyed
from sklearn_window._helpers.rounding import difference
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._placing import PARTS, Spans, time_order, window_tolerance

_OWN_EDGES = (
    'If the record is labelled from end to end, take that edge from the labels, with "first" as '
    'window_start or "last" as window_stop.'
)


def _nearest(code: Array, time: Array, keys: Array, after: Array | float = -np.inf) -> Array:
    """Of the (window, time) `keys` later than `after`, the nearest to each time; else inf."""
    keys = np.append(np.sort(keys, kind="stable"), keyed(np.array([-1]), np.zeros(1)))
    place = np.searchsorted(keys[:-1], keyed(code, np.maximum(time, np.nextafter(after, np.inf))))
    early, late = (
        np.where((key.real == code) & (key.imag > after), key.imag, np.inf)
        for key in (keys[place - 1], keys[place])
    )
    with np.errstate(invalid="ignore"):  # An open stop may have no later start.
        return np.where(np.abs(time - early) < late - time, early, late)


def _rounding(spans: Spans) -> Array:
    begin, end, _, opens, closes = (spans[name] for name in PARTS)
    return window_tolerance(opens, closes, begin, np.minimum(end, closes))


def close_gaps(spans: Spans, tolerance: float, overlap: bool) -> Spans:
    """The spans with their starts and stops moved to what lies within `tolerance` of them."""
    begin, end, length, opens, closes = (spans[name] for name in PARTS)
    code, hidden, max_miss = spans["code"], spans["hidden"], tolerance + _rounding(spans)

    def move(times: Array, target: Array, allowed: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.where((np.abs(target - times) <= max_miss) & allowed, target, times)

    for edge in np.minimum(_nearest(code, end, keyed(code, begin), begin), closes), opens:
        end = move(end, edge, edge > begin)
    # Of spans that follow each other, only the first in view can have been running at the edge.
    record = np.unique(keyed(code, opens), return_inverse=True)[1]
    first = np.full(len(code), np.inf)
    np.minimum.at(first, record, np.where(end > opens, begin, np.inf))
    begin = move(begin, opens, (end > opens) & (overlap | (begin == first[record])))
    begin = move(begin, closes, end > closes)
    if overlap:
        # Several spans may meet one edge, and for each the edge counts before a nearer span.
        edge = np.minimum(_nearest(code, spans["stop"], keyed(code, begin)[hidden], begin), closes)
        end = np.where(move(spans["stop"], edge, edge > begin) == edge, edge, end)
        edge = _nearest(code, begin, keyed(code, end)[hidden])
        begin = move(begin, edge, ~hidden & (edge < end))
    unmoved = (begin == spans["start"]) & (end == spans["stop"])
    length = np.where(unmoved, length, difference(end, begin))
    return spans | {"start": begin, "stop": end, "duration": length}


def _usual_miss(gaps: Array, rounding: float, length: float) -> float:
    """The size of the gaps, if most are tiny, or most are one short step of a clock; else 0."""
    gaps = np.sort(gaps[np.isfinite(gaps)])
    if not len(gaps) or (usual := gaps[len(gaps) // 2]) <= rounding:
        return 0.0
    same = np.count_nonzero(np.abs(gaps - usual) <= rounding)
    is_step = same >= max(4, len(gaps) / 2) and usual <= length / 5
    return usual if is_step or usual <= length / 100 else 0.0


def _miss_at_hidden(spans: Spans, rounding: float, length: float) -> float:
    """The size of the gaps beside unknown spans, if too many are tiny for a coincidence."""
    code, hidden = spans["code"], spans["hidden"]
    begin, end = spans["start"], np.minimum(spans["stop"], np.finfo(float).max)
    before = begin[hidden] - _nearest(code[hidden], begin[hidden], keyed(code, end)[~hidden])
    after = _nearest(code[hidden], end[hidden], keyed(code, begin)[~hidden]) - end[hidden]
    gaps = np.append(before, after)
    tiny = gaps[(gaps > rounding) & (gaps <= length / 200)]
    is_common = len(tiny) >= len(gaps) / 5
    return _usual_miss(gaps, rounding, length) or (tiny.max() if is_common else 0.0)


def warn_near_misses(spans: Spans, share_windows: bool, filled: bool = False) -> None:
    """Warn where spans that just fail to meet would be taken as whole, or be filled between."""
    begin, end, length, opens, closes = (spans[name] for name in PARTS)
    if not len(begin):
        return
    code, any_hidden, widest = spans["code"], spans["hidden"].any(), _rounding(spans).max()
    finite_end = np.minimum(end, np.finfo(float).max)
    room = np.concatenate([begin - opens, closes - finite_end])
    nearest = np.min(room, where=room > widest, initial=np.inf)
    typical = np.median(np.minimum(length, closes - opens))
    if not (filled or any_hidden) and nearest > typical / 5:
        return
    miss = 0.0
    if share_windows:
        following = _nearest(code, end, keyed(code, begin), begin)
        miss = _usual_miss(following - finite_end, widest, typical)
        if any_hidden:
            miss = max(miss, _miss_at_hidden(spans, widest, typical))
        # A clock's tick shows at the edges of most windows, and a coincidence at those of a few.
        missed = np.unique(np.tile(code, 2)[(room > widest) & (room <= 1.5 * miss)])
        if not (filled or any_hidden or 2 * len(missed) >= len(np.unique(code))):
            miss = 0.0
    for side in room.reshape(2, -1):
        # No span reaches this edge, but several end at the same short distance from it.
        least = side.min()
        if widest < least <= typical / 100 and np.count_nonzero(side <= least + widest) >= 3:
            miss = max(miss, least)
    if miss:
        warn(
            f"Spans miss each other, or their window's edge, by about {miss:.3g}. A span that "
            "misses an edge or an unknown span counts as whole, not as censored"
            f"{', and fill_state fills every gap' * filled}. If they should meet, pass "
            f"tolerance={1.5 * miss:.3g}. {_OWN_EDGES}"
        )
    elif share_windows:
        warn_unlabelled_edges(spans)


def warn_unlabelled_edges(spans: Spans) -> None:
    """Warn if spans follow each other without a pause, but leave a moment free at an edge.

    A file's labels often begin a few frames after the file does. If the first span had really
    begun in view, the wait for it would seldom be under a tenth of a typical span.
    """
    order = time_order(spans["code"], spans["start"])
    begin, end, length, opens, closes = (spans[name][order] for name in PARTS)
    first = heads(spans["code"][order])
    if first.all():
        return
    typical, widest = np.median(np.minimum(length, closes - opens)), _rounding(spans).max()
    end = np.minimum(end, np.finfo(float).max)
    if np.mean(np.abs(begin - np.roll(end, 1))[~first] <= typical / 100) < 0.9:
        return
    sides = {
        "first span starts {:.3g} after window_start": (begin - opens, first),
        "last span stops {:.3g} before window_stop": (closes - end, np.roll(first, -1)),
    }
    for where, (room, outermost) in sides.items():
        free = room[outermost & (room > widest) & ~spans["hidden"][order]]
        if len(free) and np.median(free) <= typical / 10:
            warn(
                f"In {len(free):,} of {first.sum():,} windows the {where.format(np.median(free))}, "
                f"so it counts as whole, not as censored. {_OWN_EDGES}"
            )
            return
