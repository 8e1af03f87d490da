"""Signs that a measurement, or a model of it, is not what it should be. Each is a sentence, or None."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import torch

from otsm_torch._compute import Array
from otsm_torch.amplifiers.alignment import carries_signal
from otsm_torch.amplifiers.breaks import block_gains, block_size, strong_blocks
from otsm_torch.amplifiers.descent import LEAST_SAMPLES
from otsm_torch.amplifiers.inspection import Inspected
from otsm_torch.amplifiers.polynomial import Pair, memory_polynomial
from otsm_torch.amplifiers.quality import MEASURED_SHARE, density, occupied_band
from otsm_torch.impairments import AmplifierModel
from otsm_torch.metrics import channel_powers, decibels, error_db
from otsm_torch.settings import MAX_AMPLIFIER_DEPTH

BETTER_MODEL = "Run fit-pa with kind=neural, and with the default steps or more."
_ACLR_TOLERANCE_DB = 1.5
_UNMEASURABLE_DB = 70  # No bench measures an ACLR over this.
_EXPANSION_DB = 0.5
_CUT_DB = 12  # under the regrowth of a curve without memory, where memory alone seldom takes it
_NEEDED_REACH = 1.35  # channels from the carrier. The adjacent one is measured up to 1.45.
_PEAKS = 0.02  # the share of the samples that count as peaks
_SAME, _LEAST_PILED = 1e-6, 20  # So many magnitudes lie this near the largest only after a limiter.
_SQUARENESS, _SIGMAS = 0.01, 6  # the least flattening that counts, and how far it must stand out from chance
_WANDER_DB, _DISAGREEMENT_DB = 6, 4  # by how much each must raise the error to count
_HARMLESS_DB = -45  # An error under this needs no explanation.
_EDGE = 32  # samples at a capture's ends, whose neighbours a model does not know


@torch.no_grad()
def output_of(model: AmplifierModel, x: Array, sample_rate_hz: float | None = None) -> Array:
    return model(torch.from_numpy(x)[None], sample_rate_hz)[0].numpy()


def _channel_of(pairs: Sequence[Pair]) -> float:
    """The width that the narrowest input needs, over the sample rate. A predistorted one is wider."""
    return min(occupied_band(x) for x, _ in pairs) / MEASURED_SHARE


def _by_polynomial(x: Array, y: Array, depth: int, order: int) -> Array:
    peak = float(abs(x).max())
    coefficients = memory_polynomial([(x / peak, y / peak)], depth, order)
    return output_of(AmplifierModel(torch.from_numpy(coefficients), input_peak=peak), x)


def expansion(x: Array, y: Array) -> str | None:
    low, high = (abs(x) > 0) & (abs(x) < 0.4 * abs(x).max()), abs(x) > 0.7 * abs(x).max()
    if not low.any():
        return None
    small, large = (abs(np.vdot(x[part], y[part]) / np.vdot(x[part], x[part])) for part in (low, high))
    if (rise_db := decibels((large / small) ** 2)) <= _EXPANSION_DB:
        return None
    return (
        f"This amplifier expands: its gain is {rise_db:.1f} dB higher at the peaks than for small signals, "
        "where a real one compresses. Check that input and output are not swapped."
    )


def _cut_off(x: Array, y: Array, band: float) -> float:
    """The offset from the carrier, in cycles a sample, past which the output lacks the regrowth that it should have."""
    # A polynomial would take some of the linear distortion for regrowth, so that goes first.
    regrown = _by_polynomial(x, x + y - _by_polynomial(x, y, MAX_AMPLIFIER_DEPTH, 0), 0, 5)
    (cycles, given), (_, measured), (_, expected) = (density(each, 512) for each in (x, y, regrown))
    reach = np.inf
    for side in (1, -1):
        outwards = np.flatnonzero((side * cycles > band / 2) & (side * cycles < 1.5 * band))[::side]
        beyond = [np.cumsum(values[outwards][::-1])[::-1] for values in (given, measured, expected)]
        missing = (beyond[2] > 10 * beyond[0]) & (beyond[1] < beyond[2] * 10 ** (-_CUT_DB / 10))
        missing &= beyond[2] > measured.sum() * 10 ** (-_UNMEASURABLE_DB / 10)
        reach = min(reach, abs(cycles[outwards][missing]).min(initial=np.inf))
    return reach


def _narrow_analyser(inspected: Inspected, band: float) -> str | None:
    capture, rate_ratio, name = inspected.capture.aligned, inspected.rate_ratio, inspected.name
    reach = _cut_off(capture.x, capture.y, band)
    reach = min(reach, rate_ratio / 2 - abs(capture.carrier)) if rate_ratio < 1 else reach
    if reach >= min(_NEEDED_REACH * band, 0.45):
        return None
    return (
        f"The analyser's band is too narrow for the adjacent channels: {name} ends {reach / band:.2f} channel widths "
        "from the carrier, and they reach to 1.5. The model leaks too little there, so its ACLR is too good. Record at "
        "least 3 times the signal's bandwidth, centred on the carrier, and before any output filter."
    )


def _saturation(inspected: Inspected) -> str | None:
    """Any that has left no samples at a converter's limit."""
    x, y, name = inspected.capture.aligned.x, inspected.capture.aligned.y, inspected.name
    magnitudes = abs(np.unique(inspected.samples))
    piled = np.mean(magnitudes > (1 - _SAME) * magnitudes.max())
    if _LEAST_PILED / len(magnitudes) < piled < 1 / 2:
        return (
            f"{100 * piled:.2g} % of the samples of {name} are clipped to exactly one magnitude, which no real "
            "amplifier does. Lower the analyser's gain."
        )
    predicted = _by_polynomial(x, y, 2, 5)
    peaks = np.argsort(-abs(predicted))[: int(_PEAKS * len(x))]
    # An amplifier compresses every phase alike. Clipped I and Q flatten the peaks along their axes, even if filtered.
    excess, axes = abs(y[peaks] / predicted[peaks]) - 1, np.cos(4 * np.angle(inspected.capture.recorded[peaks]))
    flattening = -2 * np.mean((excess - excess.mean()) * axes)
    if flattening > max(_SQUARENESS, _SIGMAS * excess.std() * np.sqrt(2 / len(peaks))):
        return (
            f"The peaks of {name} are {200 * flattening:.0f} % lower along I and Q than between them, so a converter "
            "clips. Lower the analyser's gain. If that changes nothing, scale the generator's file down."
        )
    return None


def _wander(x: Array, y: Array, predicted: Array, name: str) -> str | None:
    rows = strong_blocks(x, block_size(x))
    if not len(rows):
        return None
    output, predicted = y[rows], predicted[rows]
    left_db, steadied_db = (error_db(gain * predicted, output) for gain in (1, block_gains(predicted, output)[:, None]))
    if left_db < max(_HARMLESS_DB, steadied_db + _WANDER_DB):
        return None
    return (
        f"The gain or the phase wanders during {name}. That raises the model's error from {steadied_db:.0f} to "
        f"{left_db:.0f} dB. Give the generator and the analyser one reference, and let the bench warm up."
    )


def _disagreement(x: Array, y: Array, predicted: Array, name: str) -> str | None:
    """For one of several captures."""
    kept = np.flatnonzero(carries_signal(x))[_EDGE:-_EDGE]
    shared_db, own_db = (error_db(each[kept], y[kept]) for each in (predicted, _by_polynomial(x, y, 3, 5)))
    if shared_db < max(_HARMLESS_DB, own_db + _DISAGREEMENT_DB):
        return None
    return (
        f"The model's error on {name} is {shared_db:.0f} dB, and that of a small one for it alone {own_db:.0f} dB. "
        "Either the captures differ in the generator's level or in the amplifier, or the model is too small."
    )


def wrong_aclr(model: AmplifierModel, pairs: Sequence[Pair], sample_rate_hz: float | None = None) -> str | None:
    """A clause on how far a model is from the measured ACLR, in the capture that leaks most."""
    band = _channel_of(pairs)
    if band > 1 / 2 or min(len(x) for x, _ in pairs) < LEAST_SAMPLES // 2:  # There is no ACLR to measure.
        return None

    def powers(samples: Array) -> Array:
        return np.array(channel_powers(*density(samples[_EDGE:-_EDGE], 1024), band, MEASURED_SHARE * band))

    def aclr_db(channels: Array) -> float:
        return decibels(channels[1] / (max(channels[0], channels[2]) + 1e-300))

    x, y = min(pairs, key=lambda pair: aclr_db(powers(pair[1])))
    predicted = output_of(model, x, sample_rate_hz)
    cycles, left = density((y - predicted)[_EDGE:-_EDGE], 1024)
    # The measurement holds noise, and the model does not. The error's density at its lowest stands for that.
    lowest = scipy.ndimage.uniform_filter1d(left, len(left) // 16, mode="wrap")[abs(cycles) < 0.4].min()
    noise = np.array(channel_powers(cycles, np.full(len(cycles), lowest), band, MEASURED_SHARE * band))
    measured_db, model_db, noisy_db = aclr_db(powers(y)), aclr_db(powers(predicted)), aclr_db(powers(predicted) + noise)
    if abs(min(noisy_db, _UNMEASURABLE_DB) - min(measured_db, _UNMEASURABLE_DB)) <= _ACLR_TOLERANCE_DB:
        return None
    return f"gives an ACLR of {model_db:.1f} dB where {measured_db:.1f} dB was measured"


def suspicions_of(model: AmplifierModel, fitted: list[Inspected], tests: list[Inspected]) -> tuple[str, ...]:
    """What is wrong with the measurement or, if nothing is, with the model."""
    pairs = [(each.capture.aligned.x, each.capture.aligned.y) for each in fitted]
    band, found = _channel_of(pairs), list[str]()
    for index, each in enumerate(fitted + tests):
        x, y = each.capture.aligned.x, each.capture.aligned.y
        if len(x) < LEAST_SAMPLES:  # Chance would raise doubts.
            continue
        predicted = output_of(model, x)
        own = [_narrow_analyser(each, band), _saturation(each), _wander(x, y, predicted, each.name)]
        if not any(own) and index < len(fitted) and len(fitted) > 1:
            own = [_disagreement(x, y, predicted, each.name)]
        found += filter(None, own)
    if not found and (clause := wrong_aclr(model, pairs)):
        found.append(f"The model {clause}. {BETTER_MODEL}")
    return tuple(found)
