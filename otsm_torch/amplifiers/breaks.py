"""Finding where a capture breaks: where it clips, loses samples, or changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.ndimage
import scipy.signal

from otsm_torch._compute import Array
from otsm_torch.amplifiers.alignment import MAX_CLOCK_ERROR, Capture, recorded_window
from otsm_torch.amplifiers.quality import occupied_band
from otsm_torch.amplifiers.search import PIECE, Match
from otsm_torch.errors import InputError
from otsm_torch.formats.clipping import at_full_scale
from otsm_torch.formats.views import InMemory, Resampled, Signal
from otsm_torch.metrics import decibels

_INDEPENDENT = 64  # samples in a block, after allowing for the oversampling; fewer would match by chance
_SHORTEST_BLOCK, _LEAST_BLOCKS = 256, 8
_WEAK = 0.01  # of a strong block's power: a weaker one shows too little
_NEAR, _FAR = 4, 2**14  # samples by which the delay is sought to have moved
_KEPT, _LOST = 0.8, 0.6  # of the usual coherence, under which a block is sought elsewhere, and counts as lost
_CHANCE = 8  # A change counts if it is this many times the median one.
# The least relative change that counts. Where the input's level changes too, an amplifier's own gain may do so.
_LEAST_STEP, _LEAST_STEP_WITH_LEVEL, _STEADY_LEVEL = 0.01, 0.1, 2
_LEAST_DELAY = 0.15  # samples
# A block's error counts if it is this many times the median, and this share of the output's power.
_BURST_FACTOR, _LEAST_BURST = 10, 10**-3.5
_MARGIN = 64  # samples that a filter smears a break over

_LOSS_FIX = "Samples are lost when the analyser's host is too slow: record fewer at a time, or to memory."
_CHANGE_FIX = "Turn off the analyser's automatic gain and tuning, let the bench warm up, and record again."
_BURST = (
    "a burst of error spoils the output",
    "Look for interference, an overflow, or lost samples that were filled with zeros, and record again.",
)


@dataclass(frozen=True)
class Break:
    """What happens between two indices of the input, and what to do if that leaves too little."""

    start: int
    stop: int
    cause: str
    fix: str


def block_size(x: Array) -> int:
    return int(np.clip(_INDEPENDENT / max(occupied_band(x), 1 / PIECE), _SHORTEST_BLOCK, PIECE))


def strong_blocks(x: Array, size: int) -> Array:
    """Indices [blocks, size] of those that carry signal. There are none if they are too few to compare."""
    rows = np.arange(len(x) // size * size).reshape(-1, size)
    if len(rows) < _LEAST_BLOCKS:
        return rows[:0]
    powers = x[rows].var(1)
    rows = rows[powers > _WEAK * np.sort(powers)[-_LEAST_BLOCKS // 2]]
    return rows if len(rows) >= _LEAST_BLOCKS else rows[:0]


def clipping(y: Signal, offset: int, indices: range) -> list[Break]:
    """Where the recorded samples lie at the converter's full scale. Resampling would hide that."""
    source, ratio = (y.source, y.ratio) if isinstance(y, Resampled) else (y, 1.0)
    first = int((offset + indices.start) / ratio)
    clipped = at_full_scale(source.read(first, min(int(len(indices) / ratio), len(source) - first)))
    cause = f"the analyser's converter clips {100 * clipped.mean():.2g} % of the samples"
    fix = "Lower the analyser's gain, or add an attenuator before it, and record again."
    places = np.unique((indices.start + np.flatnonzero(clipped) * ratio) // _MARGIN).astype(int) * _MARGIN
    return [Break(place - _MARGIN, place + 2 * _MARGIN, cause, fix) for place in places.tolist()]


def _coherences(block: Array, y: Signal, place: int, reach: int) -> Array:
    """Of a block with the output, at each delay within `reach` of a place."""
    stretch = y.read(place - reach, len(block) + 2 * reach)
    sums = np.r_[0, np.cumsum(abs(stretch) ** 2)]
    energies = (sums[len(block) :] - sums[: -len(block)]).clip(1e-6 * sums[-1] / len(sums) + 1e-300)
    return abs(scipy.signal.correlate(stretch, block, "valid")) / np.sqrt(energies) / np.linalg.norm(block)


def _vertex(before: float, peak: float, after: float) -> float:
    """Of the parabola through three values, from the middle one."""
    return float(np.clip((after - before) / (2 * max(1e-12, 2 * peak - before - after)), -0.5, 0.5))


def _follow(x: Array, y: Signal, rows: Array, offset: int, usual: float) -> Iterator[tuple[float | None, bool]]:
    """For each block in turn: its delay, or None if it is lost, and whether the delay jumped to get there."""
    last = rows[0, 0]
    for row in rows:
        block, drift = x[row] - x[row].mean(), int(MAX_CLOCK_ERROR * abs(row[0] - last))
        reach = _NEAR + drift
        found = _coherences(block, y, row[0] + offset, reach)
        if found.max() < _KEPT * usual:
            wide = _coherences(block, y, row[0] + offset, _FAR)
            if _KEPT * wide.max() > max(found.max(), _LOST * usual, _LOST * _KEPT):
                found, reach = wide, _FAR
        if found.max() < _LOST * usual:
            yield None, False
            continue
        expected = found[reach - drift - 1 : reach + drift + 2]  # as far as a clock error and rounding can take it
        jumped = bool(expected.max() < _KEPT * found.max())
        best = int(found.argmax()) if jumped else reach - drift - 1 + int(expected.argmax())
        offset, last = offset + best - reach, row[0]
        yield offset + _vertex(*found.take([best - 1, best, best + 1], mode="clip")), jumped


def _moved(samples: float) -> str:
    count = f"{abs(samples):.{0 if abs(samples) > 0.8 else 1}f}"
    amount = "1 sample is" if count == "1" else f"{count} samples are"
    return f"{amount} {'missing from' if samples < 0 else 'added to'} the output"


def _check_clock(times: Array, delays: Array, jumps: Array) -> None:
    moved, elapsed = np.diff(delays)[~jumps].sum(), np.diff(times)[~jumps].sum()
    if abs(moved) > 2 * _NEAR + MAX_CLOCK_ERROR * elapsed:
        raise InputError(
            f"The output runs {1e6 * abs(moved) / elapsed:.0f} ppm {'slow' if moved < 0 else 'fast'}, and this "
            f"toolkit's limit for a clock error is {1e6 * MAX_CLOCK_ERROR:.0f} ppm. Either its sample rate differs "
            f"from the input's, and both files must state their own, or a sample is "
            f"{'missing' if moved < 0 else 'added'} every {elapsed / abs(moved):.0f}."
        )


def gaps(x: Array, y: Signal, match: Match) -> tuple[list[Break], Array, Array]:
    """Where the output jumps or stops following the input. Also, indices of the input and the offsets there."""
    size, held = block_size(x), match.overlap(InMemory(x), y)
    rows = held.start + strong_blocks(x[held.start : held.stop], size)
    if not len(rows):
        return [], np.array([match.anchor]), np.array([match.offset])
    first, _, stilled = recorded_window(y, match, len(x), _FAR)
    output, offset, anchor = (
        InMemory(stilled),
        match.offset - first,
        int(abs(rows[:, size // 2] - match.anchor).argmin()),
    )
    around = rows[max(0, anchor - 2) : anchor + 3]
    usual = float(np.median([_coherences(x[r] - x[r].mean(), output, r[0] + offset, _NEAR).max() for r in around]))
    earlier = list(_follow(x, output, rows[anchor::-1], offset, usual))[::-1]
    followed = earlier[:-1] + list(_follow(x, output, rows[anchor:], offset, usual))
    found = np.flatnonzero([delay is not None for delay, _ in followed])
    if not len(found):
        return [], np.array([match.anchor]), np.array([match.offset])
    times, delays = rows[found, 0], first + np.array([followed[k][0] for k in found])
    # A jump shows at the block that is further from the anchor.
    jumps = np.array([followed[b if b > anchor else a][1] for a, b in pairwise(found)], bool)
    _check_clock(times, delays, jumps)
    lost, breaks = "the output is missing, or does not follow the input", []
    for k in np.flatnonzero(jumps | (np.diff(found) > 2)):  # One block is lost to a mere jump of the phase.
        breaks.append(
            Break(times[k], times[k + 1] + size, _moved(delays[k + 1] - delays[k]) if jumps[k] else lost, _LOSS_FIX)
        )
    fix = f"Keep the generator on while you record. {_LOSS_FIX}"
    # The first and the last block may lie just outside the recording.
    breaks += [Break(held.start, times[0] + size, lost, fix)] * int(found[0] > 1)
    breaks += [Break(times[-1], held.stop, lost, fix)] * int(found[-1] < len(rows) - 2)
    return breaks, times, delays


def _stand_in(capture: Capture, rows: Array) -> tuple[Array, Array]:
    """A small polynomial's output and the amplifier's, [blocks, size]. A gain that changes does not upset it."""
    x, y = capture.aligned.x / abs(capture.aligned.x).max(), capture.aligned.y
    terms = [x[(rows - lag) % len(x)] for lag in range(-8, 9)]
    terms += [term * abs(term) ** order for term in terms[7:10] for order in range(1, 6)]
    terms += [x[rows].conj(), np.ones(rows.shape)]
    analyser = [capture.factor[rows], (capture.recorded.conj() * capture.factor)[rows]]  # its DC and its image
    predicted, output = x[rows], y[rows]
    for _ in range(2):
        gains = block_gains(predicted, output)[:, None]
        basis = np.stack([gains * term for term in terms] + analyser).reshape(len(terms) + 2, -1)
        gram = basis.conj() @ basis.T
        weights = np.linalg.solve(gram + np.diag(1e-9 * gram.diagonal() + 1e-300), basis.conj() @ y[rows].ravel())
        predicted, output = np.tensordot(weights[:-2], terms, 1), y[rows] - np.tensordot(weights[-2:], analyser, 1)
    return predicted, output


def block_gains(predicted: Array, output: Array) -> Array:
    return (predicted.conj() * output).sum(1) / (abs(predicted) ** 2).sum(1)


def _steps(values: Array, times: Array, least: Array) -> tuple[Array, Array]:
    """The values without their trend, and whether they step over each block, from the one before to the one after."""
    spans = times[2:] - times[:-2]
    values = values - np.median((values[2:] - values[:-2]) / spans) * times
    sizes, wander = abs(values[2:] - values[:-2]), np.sqrt(spans / spans.min())
    return values, sizes > np.maximum(least, _CHANCE * np.median(sizes / wander) * wander)


def _least_steps(predicted: Array, errors: Array, times: Array) -> Array:
    """The relative change over each block that neither the amplifier nor the stand-in's error would cause."""
    levels = (abs(predicted) ** 2).mean(1)
    steady = abs(np.log(levels[2:] / levels[:-2])) < np.log(_STEADY_LEVEL)
    steady &= times[2:] - times[:-2] == 2 * predicted.shape[1]
    unexplained = np.sqrt(errors / levels)
    return np.max([np.where(steady, _LEAST_STEP, _LEAST_STEP_WITH_LEVEL), unexplained[2:], unexplained[:-2]], 0)


def changes(capture: Capture) -> list[Break]:
    """Steps of the delay, the gain or the phase, and bursts of error."""
    x = capture.aligned.x
    size = block_size(x)
    rows = _MARGIN + strong_blocks(x[_MARGIN:-_MARGIN], size)
    if not len(rows):
        return []
    times, (predicted, output) = capture.aligned.first + rows[:, 0], _stand_in(capture, rows)
    gains = block_gains(predicted, output) + 1e-300
    slope = np.gradient(predicted, axis=1)  # What a delay adds, less what a gain would explain.
    slope -= block_gains(predicted, slope)[:, None] * predicted - 1e-100
    tilts = block_gains(slope, output)
    errors = (abs(output - gains[:, None] * predicted - tilts[:, None] * slope) ** 2).mean(1)
    least = _least_steps(gains[:, None] * predicted, errors, times)
    steepness = np.linalg.norm(slope, axis=1) / np.linalg.norm(predicted, axis=1)
    least_delay = np.maximum(_LEAST_DELAY, least / np.minimum(steepness[2:], steepness[:-2]))
    delays, is_delayed = _steps(-np.arctan(steepness * (tilts / gains).real) / steepness, times, least_delay)
    nepers, has_risen = _steps(np.log(abs(gains)), times, least)
    phases, has_rotated = _steps(np.unwrap(np.angle(gains)), times, least)
    breaks = []
    for (group,) in scipy.ndimage.find_objects(scipy.ndimage.label(is_delayed | has_risen | has_rotated)[0]):
        before, after = group.start, group.stop + 1
        delay, rise, angle = (values[after] - values[before] for values in (delays, nepers, phases))
        degrees, size_db = np.angle(np.exp(1j * angle), True), decibels(np.exp(2 * rise))
        if abs(delay) > least_delay[before]:  # Lost samples also rotate the phase, by the carrier offset.
            cause = _moved(delay), _LOSS_FIX
        elif max(abs(rise), abs(angle)) < least[before]:  # All is as it was.
            cause = _BURST
        elif abs(rise) > abs(angle):
            cause = f"the gain steps by {size_db:.2g} dB", _CHANGE_FIX
        else:
            cause = f"the phase jumps by {degrees:.3g} degrees", _CHANGE_FIX
        breaks.append(Break(times[before], times[after] + size, *cause))
    # A step upsets the stand-in, so bursts are sought only in a capture without one.
    usual = max(_LEAST_BURST * (abs(output) ** 2).mean(), _BURST_FACTOR * np.median(errors))
    return breaks or [Break(time - _MARGIN, time + size + _MARGIN, *_BURST) for time in times[errors > usual]]
