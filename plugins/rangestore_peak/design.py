"""The search for the peaks that leave a row the least high-band energy (section IV).

The 7-tap filter spans three pairs, so a high coefficient is a sum of three terms: one from its own
pair, and one from each pair beside it in the cascade. A survivor of the dynamic program then needs
only the open ends of its two cascades, and a stage takes the same time however long the row is.
"""

from __future__ import annotations

import numpy as np

from rangestore.plugin import Array, allocating_kernel, inline, kernel
from rangestore_peak.transform import cascade_line, order_line
from rangestore_peak.wavelet import HIGH_PASS, split_line

WINDOW = 5

_INNER, _MIDDLE, _OUTER = (sum(HIGH_PASS[tap:]) for tap in (1, 2, 3))
_AS_PREVIOUS, _AS_OWN, _AS_NEXT = range(3)

End = tuple[float, float, float]
"""A cascade's last coefficient so far, its term for the next, and 1.0 unless it is still empty."""


def find_candidates(lines: Array, threshold: float) -> Array:
    """Equation 16: a map of the inner even samples whose high-pass response is above delta."""
    candidates = np.zeros((len(lines), (lines.shape[1] + 1) // 2), np.uint8)
    inner = candidates.shape[1] - 2
    if inner > 0:
        wide = np.pad(lines, ((0, 0), (1, 1)), mode="reflect")
        taps = HIGH_PASS[:0:-1] + HIGH_PASS
        response = sum(tap * wide[:, at::2][:, :inner] for at, tap in enumerate(taps))
        candidates[:, 1:-1] = np.abs(response) > threshold
    return candidates


def choose_peaks(
    lines: Array, candidates: Array, window: int = WINDOW, price: float = 0.0
) -> Array:
    """Equation 18 by the windowed dynamic program. A peak has to save `price` in energy."""
    peaks = np.zeros_like(candidates)
    for row in np.flatnonzero(candidates.any(axis=1)):
        line, places = lines[row], np.flatnonzero(candidates[row])
        origins = _run_stages(line, places, 1 << window, float(price))
        _pick_survivor(line, places, origins, float(price), peaks[row])
    return peaks


@inline
def _append(end: End, terms: Array, pair: int) -> tuple[End, float]:
    """The cascade with one more pair, and the energy of the coefficient that this completes."""
    last, carry, started = end
    completed = last + terms[pair, _AS_NEXT]
    before = carry if started else terms[pair, _AS_NEXT]
    return (before + terms[pair, _AS_OWN], terms[pair, _AS_PREVIOUS], 1.0), started * completed**2


@inline
def _extend(end: End, terms: Array, first: int, stop: int) -> tuple[End, float]:
    """Append a run of pairs. Energy past its second pair is the same for all, and is left out."""
    end, energy = _append(end, terms, first)
    if stop > first + 1:
        end, more = _append(end, terms, first + 1)
        energy += more
        last = terms[stop - 2, _AS_PREVIOUS] + terms[stop - 1, _AS_OWN]
        end = last, terms[stop - 1, _AS_PREVIOUS], 1.0
    return end, energy


@allocating_kernel
def _run_stages(line: Array, places: Array, states: int, price: float) -> Array:
    """For each candidate and each state of the window, the best state of the window before.

    A state's lowest bit is its latest decision.
    """
    terms = np.empty(((len(line) - 1) // 2, 3))
    for pair in range(len(terms)):
        first, second = line[2 * pair + 1] - line[2 * pair], line[2 * pair + 2] - line[2 * pair + 1]
        terms[pair, _AS_PREVIOUS] = -(_MIDDLE * second + _OUTER * first)
        terms[pair, _AS_OWN] = _INNER * (second - first)
        terms[pair, _AS_NEXT] = _MIDDLE * first + _OUTER * second
    origins = np.empty((len(places), states), np.int32)
    # A survivor is its energy, the end of the growing cascade, and the end of the waiting one.
    old, new = np.empty((states, 7)), np.empty((states, 7))
    empty = 0.0, 0.0, 0.0
    start, _ = _extend(empty, terms, np.int64(0), places[0])
    for state in range(states):
        _keep(old[state], np.inf if state else 0.0, start, empty)
    for stage in range(len(places)):
        stop = places[stage + 1] if stage + 1 < len(places) else len(terms)
        for state in range(states):
            least = np.inf
            for origin in (state >> 1, (state + states) >> 1):
                held = old[origin]
                growing, waiting = (held[1], held[2], held[3]), (held[4], held[5], held[6])
                if state & 1:
                    growing, waiting = waiting, growing
                growing, energy = _extend(growing, terms, places[stage], stop)
                energy += held[0] + price * (state & 1)
                # Equations 23 and 24, with both cascades mirrored at their ends.
                closed = energy + (growing[0] + growing[1]) ** 2 + (waiting[0] + waiting[1]) ** 2
                if closed < least or least == np.inf:
                    least, origins[stage, state] = closed, origin
                    _keep(new[state], energy, growing, waiting)
        old, new = new, old
    return origins


@inline
def _keep(survivor: Array, energy: float, growing: End, waiting: End) -> None:
    survivor[0] = energy
    survivor[1], survivor[2], survivor[3] = growing
    survivor[4], survivor[5], survivor[6] = waiting


@kernel
def _trace(places: Array, origins: Array, state: int, peaks: Array) -> int:
    count = 0
    for stage in range(len(places) - 1, -1, -1):
        peaks[places[stage]] = state & 1
        count += state & 1
        state = origins[stage, state]
    return count


@allocating_kernel
def _pick_survivor(line: Array, places: Array, origins: Array, price: float, peaks: Array) -> None:
    """Transform by each survivor, for only now is the joint of the two cascades known."""
    order, cascaded = np.empty(len(peaks) - 1, np.int32), np.empty(len(line))
    low, high = np.empty(len(peaks)), np.empty(len(line) // 2)
    least, best = np.inf, -1
    # The first round has no peaks: the window may have dropped that choice.
    for state in range(-1, min(origins.shape[1], 1 << min(len(places), 30))):
        energy = price * _trace(places, origins, state, peaks) if state >= 0 else 0.0
        order_line(peaks, order)
        cascade_line(line, order, np.int64(2), cascaded)
        split_line(cascaded, low, high)
        for coefficient in high:
            energy += coefficient * coefficient
        if energy < least:
            least, best = energy, state
    if best >= 0:
        _trace(places, origins, best, peaks)
    else:
        for place in places:
            peaks[place] = 0
