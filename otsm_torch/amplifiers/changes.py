"""Finding where the gain, the phase or the delay of a capture steps, and where its error bursts."""

import numpy as np
import scipy.ndimage
import scipy.signal

from otsm_torch._compute import Array
from otsm_torch.amplifiers.alignment import Capture
from otsm_torch.amplifiers.breaks import LOSS_FIX, MARGIN, Break, block_gains, block_size, slip, strong_blocks
from otsm_torch.metrics import decibels

_CHANCE = 8  # A change counts if it is this many times the median one.
# The least relative change that counts. Where the input's level or frequency changes, so may an amplifier's gain.
_LEAST_STEP, _LEAST_STEP_WITH_LEVEL, _STEADY_LEVEL = 0.01, 0.1, 2
_LEAST_DELAY = 0.15  # samples
# A block's error counts if it is this many times the median, and this share of the output's power.
_BURST_FACTOR, _LEAST_BURST = 10, 1e-3

_CHANGE_FIX = "Turn off the analyser's automatic gain and tuning, let the bench warm up, and record again."
_BURST = (
    "a burst of error spoils the output",
    "Look for interference, an overflow, or lost samples that were filled with zeros, and record again.",
)


def _stand_in(capture: Capture, rows: Array) -> tuple[Array, Array]:
    """A small polynomial's output and the amplifier's, [blocks, size]."""
    x, y = capture.aligned.x / abs(capture.aligned.x).max(), capture.aligned.y
    terms = [x[(rows - lag) % len(x)] for lag in range(-8, 9)]
    terms += [term * abs(term) ** order for term in terms[7:10] for order in range(1, 6)]
    terms += [x[rows].conj(), np.ones(rows.shape)]
    analyser = [capture.factor[rows], (capture.recorded.conj() * capture.factor)[rows]]  # its DC and its image
    basis = np.stack(terms + analyser).reshape(len(terms) + 2, -1)
    gram = basis.conj() @ basis.T
    weights = np.linalg.solve(gram + np.diag(1e-9 * gram.diagonal() + 1e-300), basis.conj() @ y[rows].ravel())
    return np.tensordot(weights[:-2], terms, 1), y[rows] - np.tensordot(weights[-2:], analyser, 1)


def _steps(values: Array, times: Array, least: Array) -> tuple[Array, Array]:
    """The values without their trend, and whether they step over each block, from the one before to the one after."""
    spans = times[2:] - times[:-2]
    values = values - np.median((values[2:] - values[:-2]) / spans) * times
    sizes, wander = abs(values[2:] - values[:-2]), np.sqrt(spans / spans.min())
    return values, sizes > np.maximum(least, _CHANCE * np.median(sizes / wander) * wander)


def _least_steps(predicted: Array, errors: Array, steepness: Array, times: Array) -> Array:
    """The relative change over each block that neither the amplifier nor the stand-in's error would cause."""
    levels = (abs(predicted) ** 2).mean(1)
    steady = abs(np.log(levels[2:] / levels[:-2])) < np.log(_STEADY_LEVEL)
    frequencies = np.angle((predicted[:, 1:] * predicted[:, :-1].conj()).sum(1))
    steady &= abs(frequencies[2:] - frequencies[:-2]) < np.maximum(steepness[2:], steepness[:-2])
    steady &= times[2:] - times[:-2] == 2 * predicted.shape[1]
    unexplained = np.sqrt(errors / levels)
    return np.max([np.where(steady, _LEAST_STEP, _LEAST_STEP_WITH_LEVEL), unexplained[2:], unexplained[:-2]], 0)


def _bursts(predicted: Array, output: Array, times: Array) -> list[Break]:
    """Blocks with much error that is no function of the signal. The stand-in's own error, as at a peak, is one."""
    terms = [np.roll(predicted * abs(predicted) ** order, lag, 1) for order in (0, 2, 4) for lag in (-1, 0, 1, 2)]
    basis = np.linalg.qr(np.stack(terms, 2)[:, 2:-1])[0]
    output = output[:, 2:-1, None]
    errors = (abs(output - basis @ (basis.conj().swapaxes(1, 2) @ output)) ** 2).mean((1, 2))
    levels = (abs(predicted) ** 2).mean(1)
    usual = np.maximum(_LEAST_BURST * np.maximum(levels, levels.mean()), _BURST_FACTOR * np.median(errors))
    return [Break(time - MARGIN, time + predicted.shape[1] + MARGIN, *_BURST) for time in times[errors > usual]]


def changes(capture: Capture) -> list[Break]:
    """Steps of the delay, the gain or the phase, and bursts of error."""
    x = capture.aligned.x
    size = block_size(x)
    rows = MARGIN + strong_blocks(x[MARGIN:-MARGIN], size)
    if not len(rows):
        return []
    times, (predicted, output) = capture.aligned.first + rows[:, 0], _stand_in(capture, rows)
    gains = block_gains(predicted, output) + 1e-300
    slope = np.gradient(predicted, axis=1)  # What a delay adds, less what a gain would explain.
    slope -= block_gains(predicted, slope)[:, None] * predicted
    tilts = block_gains(slope, output)
    errors = (abs(output - gains[:, None] * predicted - tilts[:, None] * slope) ** 2).mean(1)
    steepness = np.linalg.norm(slope, axis=1) / np.linalg.norm(predicted, axis=1) + 1e-12
    least = _least_steps(gains[:, None] * predicted, errors, steepness, times)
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
            cause = slip(delay), LOSS_FIX
        elif max(abs(rise), abs(angle)) < least[before]:  # All is as it was.
            cause = _BURST
        elif abs(rise) > abs(angle):
            cause = f"the gain steps by {size_db:.2g} dB", _CHANGE_FIX
        else:
            cause = f"the phase jumps by {degrees:.3g} degrees", _CHANGE_FIX
        breaks.append(Break(times[before], times[after] + size, *cause))
    # Lost samples would show false steps of the gain, and any step false bursts. Those are sought once it is left out.
    return [each for each in breaks if each.fix == LOSS_FIX] or breaks or _bursts(predicted, output, times)
