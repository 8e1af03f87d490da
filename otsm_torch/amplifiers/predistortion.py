"""Making a predistorter for a fitted amplifier, and judging it."""

import math
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from otsm_torch._compute import Array, mean_power, pinned
from otsm_torch._files import save_figure
from otsm_torch.amplifiers import neural
from otsm_torch.amplifiers.alignment import carries_signal, signal_power
from otsm_torch.amplifiers.descent import LEAST_SAMPLES, SETTLING, Watch, check_training
from otsm_torch.amplifiers.doubts import BETTER_MODEL, wrong_aclr
from otsm_torch.amplifiers.fit import split, vector_of
from otsm_torch.amplifiers.inversion import MOST_GAIN, train, untrained
from otsm_torch.amplifiers.plots import curves_and_spectra
from otsm_torch.amplifiers.polynomial import Pair
from otsm_torch.amplifiers.quality import MEASURED_SHARE, Quality, occupied_band
from otsm_torch.amplifiers.result import AmplifierFit
from otsm_torch.amplifiers.signals import probe_of
from otsm_torch.amplifiers.stored import StoredFit
from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.formats import write_recording
from otsm_torch.impairments import AmplifierModel, Predistorter
from otsm_torch.impairments.behaviour import KINDS, ImageAndDc, spacing_of
from otsm_torch.impairments.networks import NeuralCore
from otsm_torch.impairments.predistorter import MAX_RATE_OVER_BANDWIDTH, cancel_peaks
from otsm_torch.metrics import decibels

STEPS = 3000
PROBE_NAME = "probe.cf32"
MAX_POWER_LOSS_DB = 1.9
_SECOND_SIZES = neural.SIZES | {"lags": 9, "width": 20, "outputs": 4, "short_taps": 15}
_SECOND_STEPS = 1500  # whatever the predistorter gets, so that all runs of a sweep have the same judge
_PROBE_SAMPLES = 2**17
_HEADROOM = 0.97  # of the amplifier's peak output. An inverse grows ever steeper towards it.
_AIMING_ROUNDS = 4


@dataclass(frozen=True)
class PredistorterFit:
    """A predistorter, and what it does to a fifth of the signal that it was not trained on. All of it is simulated.

    Attributes:
        predistorter: Call it on samples, or give it to `predistort`.
        gain_db: That it aims at, over the amplifier's own linear gain.
        input_aclr_dbc: Minus the ACLR of the signal itself, which no predistorter improves on.
        before: Through the fitted amplifier, without the predistorter.
        after: The same, with it. The fit flatters a predistorter that was trained through it.
        second_before: Through a second model, or None if there is none.
        second_after: The same, with the predistorter. This is the better guess at the real amplifier.
        signals: The input and those outputs, in units of the measured peak, for the plots.
        probe: What to play for the next capture: the signal and new ones like it, predistorted.
    """

    predistorter: Predistorter
    gain_db: float
    input_aclr_dbc: float
    before: Quality
    after: Quality
    second_before: Quality | None
    second_after: Quality | None
    signals: dict[str, Array]
    probe: Array | None = None

    def details(self) -> dict[str, Any]:
        """What dpd.json holds beside the model."""
        behaviour = self.predistorter.behaviour
        figures = {name: getattr(self, name) for name in ("before", "after", "second_before", "second_after")}
        return {
            "kind": behaviour.kind,
            "parameters": behaviour.parameter_count,
            "gain_db": self.gain_db,
            "input_aclr_dbc": self.input_aclr_dbc,
            "power_given_up_db": -self.after.power_db,
            "simulated": {
                name: q and asdict(q) | {"aclr_dbc": q.aclr_dbc, "aclr_db": q.aclr_db} for name, q in figures.items()
            },
        }

    def figure(self) -> Figure:
        """AM/AM, AM/PM and the spectra."""
        outputs = {name: self.signals[name] for name in ("before", "after")}
        others = {name: samples for name, samples in self.signals.items() if name not in outputs}
        title = f"Simulated ACLR {self.before.aclr_db:.1f} to {self.after.aclr_db:.1f} dB"
        return curves_and_spectra(self.signals["input"], outputs, others, title, self.predistorter.sample_rate_hz)

    def save(self, folder: str | Path) -> None:
        """dpd.json, dpd.png and .pdf, and probe.cf32."""
        self.predistorter.save(Path(folder, "dpd.json"), self.details())
        if self.probe is not None:
            write_recording(Path(folder, PROBE_NAME), [self.probe], self.predistorter.sample_rate_hz)
        save_figure(self.figure(), Path(folder, "dpd"))


def _band(x: Array, sample_rate_hz: float, bandwidth_hz: float | None) -> float:
    """The channel's width over the sample rate."""
    if bandwidth_hz is not None:
        check_number("bandwidth_hz", bandwidth_hz, 1e-3, 1e12)
    needed = occupied_band(x) / MEASURED_SHARE
    band = max(needed, 1 / MAX_RATE_OVER_BANDWIDTH) if bandwidth_hz is None else bandwidth_hz / sample_rate_hz
    if band < occupied_band(x, 0.9):
        raise InputError(
            f"Over a tenth of the signal's power lies outside bandwidth_hz, {bandwidth_hz:g}. Check sample_rate_hz, or "
            f"set bandwidth_hz={needed * sample_rate_hz:.3g}."
        )
    if not 2 <= 1 / band <= MAX_RATE_OVER_BANDWIDTH:
        raise InputError(
            f"The sample rate is {1 / band:.3g} times the bandwidth, and this toolkit's limits are 2 and "
            f"{MAX_RATE_OVER_BANDWIDTH}. Measure at about 5 times the bandwidth."
        )
    if 1 / band < 2 + MEASURED_SHARE:
        warnings.warn(
            "The sample rate is under 3 times the bandwidth, so it holds only part of the adjacent channels.",
            stacklevel=1,
        )
    return band


@torch.no_grad()
def _aim(
    amplifier: AmplifierModel, x: Tensor, rate: float, band: float, max_power_loss_db: float | None
) -> tuple[float, float]:
    """The gain to aim at, and the largest input that the amplifier can give that gain to."""
    plain, peak = amplifier(x, rate), float(x.abs().max())
    gain = float(plain.abs().max()) / peak
    strongest = _HEADROOM * max(gain * peak, float(amplifier(x * (amplifier.input_peak / peak), rate).abs().max()))
    if max_power_loss_db is not None:
        least = float(mean_power(plain)) * 10 ** (-max_power_loss_db / 10)
        for _ in range(_AIMING_ROUNDS):  # Cancelling peaks takes some power too.
            gain = max(gain, math.sqrt(least / float(mean_power(cancel_peaks(x, strongest / gain, band)))))
    return gain, min(strongest / gain, MOST_GAIN * peak)


def _second_model(first: AmplifierModel, captures: list[Pair], watch: Watch, seed: int) -> AmplifierModel:
    """Of another shape and from another start, so that it guesses otherwise at what the captures do not show."""
    pairs = [(x / first.input_peak, y / first.input_peak) for x, y in captures]
    mixer, core = first.behaviour.mixer if first.behaviour else ImageAndDc(), NeuralCore(**_SECOND_SIZES, seed=seed)
    behaviour = neural.neural_model(pairs, mixer, core, _SECOND_STEPS, seed, watch, "second model")
    if first.behaviour and first.behaviour.has_iq_network:
        behaviour = neural.with_iq_network(behaviour, pairs, _SECOND_STEPS, seed, watch, "second model")
    return AmplifierModel(first.coefficients, behaviour, first.sample_rate_hz, first.input_peak)


def _check_fit(stored: StoredFit) -> None:
    if stored.captures and (clause := wrong_aclr(stored.model, stored.captures)):
        advice = " ".join(doubt for doubt in stored.doubts if BETTER_MODEL not in doubt) or BETTER_MODEL
        raise InputError(f"The amplifier's model {clause}, so no figure can rest on it. {advice}")
    for doubt in stored.doubts:
        warnings.warn(f"The figures rest on a doubtful fit. {doubt}", stacklevel=1)


def _checked_second(stored: StoredFit, named: StoredFit | None, watch: Watch, seed: int) -> AmplifierModel | None:
    """The model to report through, if there is one that gives the measured ACLR."""
    if named is not None:
        model, captures = named.model, stored.captures or named.captures
    elif stored.captures and min(len(x) for x, _ in stored.captures) >= LEAST_SAMPLES // 2:
        model, captures = _second_model(stored.model, stored.captures, watch, seed), stored.captures
    else:
        warnings.warn(
            "There is no second model, as this fit has no captures of some length beside it. The figures flatter the "
            "predistorter. Run fit-pa again, or name another fit as second=FOLDER.",
            stacklevel=1,
        )
        return None
    rate = (stored if stored.captures else named or stored).model.sample_rate_hz
    if captures and (clause := wrong_aclr(model, captures, rate)):
        warnings.warn(
            f"The second model {clause}, so it is not used. The figures through the fit flatter the predistorter.",
            stacklevel=1,
        )
        return None
    return model


@torch.no_grad()
def _judge(
    predistorter: Predistorter, gain: float, amplifiers: list[AmplifierModel], x: Array, held: slice
) -> PredistorterFit:
    rate, given = predistorter.sample_rate_hz, torch.from_numpy(x)[None]
    kept = np.arange(len(x))[held]
    kept = kept[(kept >= SETTLING) & (kept < len(x) - SETTLING)]
    drives, signals, figures = (given, predistorter(given)), {"input": x[kept]}, []
    for amplifier, names in zip(amplifiers, (("before", "after"), (None, "after, second model"))):
        outputs = [amplifier(drive, rate)[0].numpy()[kept] for drive in drives]
        figures += [Quality.of(output, x[kept], outputs[0], predistorter.bandwidth_hz / rate) for output in outputs]
        signals |= {name: output for name, output in zip(names, outputs) if name}
    own = Quality.of(x[kept], x[kept], x[kept], predistorter.bandwidth_hz / rate).aclr_dbc
    second = (figures[2], figures[3]) if figures[2:] else (None, None)
    scaled = {name: samples / predistorter.drive_peak for name, samples in signals.items()}
    return PredistorterFit(predistorter, decibels(gain**2), own, figures[0], figures[1], second[0], second[1], scaled)


@pinned
def fit_predistorter(
    amplifier: AmplifierFit | AmplifierModel | str | Path,
    signal: Array | None = None,
    sample_rate_hz: float | None = None,
    bandwidth_hz: float | None = None,
    *,
    kind: str = "neural",
    max_power_loss_db: float | None = MAX_POWER_LOSS_DB,
    second: AmplifierFit | AmplifierModel | str | Path | None = None,
    steps: int = STEPS,
    seed: int = 0,
    watch: Watch | None = None,
    max_parameters: int | None = None,
) -> PredistorterFit:
    """Train a predistorter, so that it and the amplifier together are a plain gain.

    It aims at the gain that keeps the amplifier's peak output. Where that would cost more mean power than
    `max_power_loss_db`, it aims higher, and cancels the peaks that then do not fit. It refuses a fit that does not
    give the ACLR of its captures.

    Args:
        amplifier: A fit, or its folder.
        signal: What will be sent, on the scale of the captures. By default, the first capture's input.
        sample_rate_hz: Of the signal. By default, that of the captures.
        bandwidth_hz: The width and the spacing of the channels. By default, what the signal needs.
        kind: "neural", "gmp" or "memory_polynomial". "polynomial" means "gmp".
        max_power_loss_db: None sets no limit.
        second: Another fit of the same amplifier, to report through. By default one is fitted to the captures.
        steps: Of the training.
        seed: Of that, of the second model and of the probe.
        watch: For the progress and the logs.
        max_parameters: Of real numbers. None gives the largest predistorter of its kind.

    Example:
        >>> import scipy.signal
        >>> from otsm_torch.amplifiers import fit_amplifier
        >>> x = scipy.signal.resample(np.random.default_rng(0).normal(size=(1600, 2)) @ [0.2, 0.2j], 8000)
        >>> amplifier = fit_amplifier(x, x - 0.2 * x * abs(x) ** 2, depth=0, order=2, sample_rate_hz=100e6).model
        >>> fit = fit_predistorter(amplifier, x, bandwidth_hz=20e6, second=amplifier, steps=100)
        >>> fit.after.aclr_db > fit.before.aclr_db + 6
        True
    """
    check_choice("kind", kind, (*KINDS, "polynomial"))
    check_number("max_power_loss_db", 0 if max_power_loss_db is None else max_power_loss_db, 0, 40)
    check_number("max_parameters", 1 if max_parameters is None else max_parameters, 1, math.inf, whole=True)
    check_training(steps, seed)
    stored, watch = StoredFit.of(amplifier), watch or Watch()
    model, named = stored.model, None if second is None else StoredFit.of(second)
    if signal is None and not stored.captures:
        raise InputError("This fit has no captures beside it. Name the signal that you will send, as input=FILE.")
    x = stored.captures[0][0] if signal is None else vector_of(signal, "signal")
    if (rate := sample_rate_hz or model.sample_rate_hz) is None:
        raise InputError("Neither the fit nor the signal states its sample rate. Give it, as sample_rate_hz=100e6.")
    check_number("sample_rate_hz", rate, 1, 1e12)
    check_number("sample_rate_hz over the fit's", spacing_of(rate, model.sample_rate_hz), 1 / 16, 4)
    if (count := int(carries_signal(x).sum())) < 2 * LEAST_SAMPLES:
        raise InputError(f"The signal has {count} samples, and training needs {2 * LEAST_SAMPLES}. Give a longer one.")
    band, peak, rms = _band(x, rate, bandwidth_hz), model.input_peak, math.sqrt(signal_power(x))
    if not 0.01 < rms / peak < 1:
        raise InputError(
            f"The signal's RMS is {rms:.3g}, and the amplifier was measured up to a peak of {peak:.3g}. "
            "Give the signal on the scale of the captures' input."
        )
    _check_fit(stored)
    gain, threshold = _aim(model, torch.from_numpy(x)[None], rate, band, max_power_loss_db)
    behaviour = untrained("gmp" if kind == "polynomial" else kind, model, gain, max_parameters, seed)
    predistorter = Predistorter(behaviour, float(rate), band * rate, peak, threshold, rms, stored.backoff_db_at(rms))
    fitted, held = split(x)
    train(predistorter, model, x[fitted] / peak, gain, steps, seed, watch)
    other = _checked_second(stored, named, watch, seed + 1)
    fit = _judge(predistorter, gain, [model, *filter(None, [other])], x, held)
    probe = probe_of(x, _PROBE_SAMPLES, np.random.default_rng([seed, 1, len(stored.captures)]))  # new in each round
    return replace(fit, probe=predistorter(torch.from_numpy(probe)[None])[0].numpy())
