"""What decoded frames show of the two radios, in the paper's terms and in those of data sheets."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from otsm_torch._compute import Array, mean_power
from otsm_torch.errors import InputError
from otsm_torch.estimators.steady import DecodedFrame, Steady, measure_steady
from otsm_torch.frames import Framer
from otsm_torch.impairments.iq_imbalance import iq_coefficients, iq_from_image
from otsm_torch.metrics import evm_percent
from otsm_torch.radio.cutting import Cut, Cutter, stacked_frames
from otsm_torch.radio.tuning import Tuning
from otsm_torch.receivers import Analysis, HwicReceiver, Receiver, Reception
from otsm_torch.unfolded import UnfoldedReceiver

MEASURED_FRAMES = 256  # Fitting on after decoding is slow, so the hardware is measured on the first frames only.
_STEADY_FRAMES, _CLEAN_DB = 32, 25.0
_FIRST_FRAMES, _IDEAL_DB = 4, 50.0
# The channel counts as steady if that model leaves this share of the signal, or this many times the receiver's noise.
_STEADY_LEFT, _STEADY_OVER_NOISE = 0.03, 1.5
_OVERLAPPING = 0.3  # symbol rates of shift
_FAINTEST = 1e-5  # an amplitude ratio, so that decibels stay finite


def _rx_mixer(image: complex, dc: complex) -> dict[str, float]:
    gain_db, phase_deg = iq_from_image(torch.tensor(image, dtype=torch.complex128))
    return {
        "rx_iq_gain_db": float(gain_db),
        "rx_iq_phase_deg": float(phase_deg),
        "rx_dc_real": float(dc.real),
        "rx_dc_imag": float(dc.imag),
    }


def _decibels(amplitude: float) -> float:
    return 20 * math.log10(max(amplitude, _FAINTEST))


def analysed(receiver: Receiver, samples: torch.Tensor, reception: Reception) -> Analysis:
    """By another receiver, if this one has no model of the hardware."""
    if analysis := receiver.hardware_analysis(samples, reception):
        return analysis
    try:
        return HwicReceiver(receiver.frame).analyse(samples, reception)
    except InputError:
        return UnfoldedReceiver(receiver.frame).hardware_analysis(samples, reception)


class Measurements:
    """Of one antenna."""

    def __init__(self, cutter: Cutter, tuning: Tuning) -> None:
        self._cutter, self._tuning, self._frame = cutter, tuning, cutter.frame
        self._rows: list[dict[str, float]] = []
        self._known: list[DecodedFrame] = []
        self._fitted: Steady | None = None  # to those
        self.example: tuple[torch.Tensor, torch.Tensor] | None = None  # one frame's symbols, before and after
        self.dcs_apart = True  # whether `values` could tell the transmitter's carrier leak from the receiver's DC

    @property
    def wanted(self) -> int:
        """How many frames to add next. On a steady channel with little noise, a few say all that more would."""
        count = len(self._rows)
        if count < _FIRST_FRAMES:
            return _FIRST_FRAMES - count
        sinr_db, few = self._median("sinr_db"), count < _STEADY_FRAMES
        clean_enough = sinr_db > (_IDEAL_DB if few else _CLEAN_DB)
        steady = self._steady(sinr_db) if clean_enough else None
        # Telling the transmitter's mixer from the receiver's takes more frames, but only if either is impaired.
        if steady and (not few or _decibels(steady.largest_impairment) < -_IDEAL_DB):
            return 0
        return (_STEADY_FRAMES if few else MEASURED_FRAMES) - count

    def _median(self, name: str) -> float:
        return float(np.median([row[name] for row in self._rows]))

    def add(self, cuts: Sequence[Cut], shift: int, analysis: Analysis, sent: Array) -> None:
        samples, rate = stacked_frames(cuts, shift), self._frame.sample_rate_hz
        columns = vars(analysis.estimates) | {
            "evm_percent": evm_percent(mean_power(analysis.symbols - analysis.decisions), 1),
            "sinr_db": analysis.sinr_db,
            "signal_rms": samples.std(1),
        }
        rows = zip(*(column.tolist() for column in columns.values()))
        for k, (cut, row) in enumerate(zip(cuts, rows)):
            values, taken = dict(zip(columns, row)), 0.0
            if cut.front_end is not None:
                taken = cut.burst.carrier
                values |= _rx_mixer(complex(cut.front_end.image), complex(cut.front_end.dc))
            values["cfo_hz"] -= taken * rate
            if values["signal_rms"] and all(map(math.isfinite, values.values())):
                self._rows.append(values)
                if len(self._known) < _STEADY_FRAMES:
                    carrier = taken - float(analysis.measured.cfo_hz[k]) / rate
                    received = self._cutter.rotated(cut, shift, carrier, self._tuning.shift)
                    self._known.append(DecodedFrame(sent[k].astype(complex), received, carrier))
                    self._fitted = None
        if self.example is None and self._rows:
            self.example = Framer(self._frame).grid(samples[:1])[0, : self._frame.data_rows], analysis.symbols[0]

    def glance(self, cut: Cut, analysis: Analysis) -> tuple[float, float]:
        """The `snr_db` and the `cfo_hz` of one frame."""
        taken = self._tuning.shift + (0.0 if cut.front_end is None else cut.burst.carrier)
        cfo_hz = float(analysis.estimates.cfo_hz[0]) - taken * self._frame.sample_rate_hz
        return float(analysis.estimates.snr_db[0]), cfo_hz

    def _steady(self, sinr_db: float) -> Steady | None:
        rows = np.flatnonzero(self._cutter.data_only.numpy())
        rows = rows[(rows > self._frame.delay_bins // 2) & (rows < self._frame.samples - self._frame.delay_bins // 2)]
        if len(rows) < 400:
            return None
        if self._fitted is None:
            self._fitted = measure_steady(self._known, rows, self._frame)
        steady = self._fitted
        return steady if steady.left < max(_STEADY_LEFT, _STEADY_OVER_NOISE * 10 ** (-sinr_db / 10)) else None

    def values(self) -> dict[str, float]:
        """The median over frames of each of `Estimates`, or on a steady channel what all frames show together."""
        if not self._rows:
            return {}
        frame, tuning = self._frame, self._tuning
        values = {name: self._median(name) for name in self._rows[0]}
        rms = values.pop("signal_rms")
        if steady := self._steady(values["sinr_db"]):
            self.dcs_apart = steady.tx_dc is not None
            leak = abs(steady.rx_dc) / steady.signal_power**0.5 if steady.tx_dc is None else abs(steady.tx_dc)
            values |= _rx_mixer(steady.rx_image, steady.rx_dc)
            values |= {"cfo_hz": -steady.carrier * frame.sample_rate_hz, "tx_image_ratio": float(abs(steady.tx_image))}
            values["tx_dc_ratio"] = float(leak)
        if tuning.shift:  # The frames show what that left of the image only where it overlaps them.
            near = steady if abs(tuning.shift) < _OVERLAPPING else None
            values |= _rx_mixer(tuning.image + (near.rx_image if near else 0), tuning.dc + (near.rx_dc if near else 0))
            values["cfo_hz"] -= tuning.shift * frame.sample_rate_hz
        mixer = (torch.tensor(values[name], dtype=torch.float64) for name in ("rx_iq_gain_db", "rx_iq_phase_deg"))
        alpha, beta = iq_coefficients(*mixer)
        return values | {
            "rx_quadrature_error_deg": values["rx_iq_phase_deg"] / 2,
            "rx_image_rejection_db": -_decibels(float(abs(beta / alpha))),
            "rx_dc_dbc": _decibels(math.hypot(values["rx_dc_real"], values["rx_dc_imag"]) / rms),
            "tx_image_rejection_db": -_decibels(values["tx_image_ratio"]),
            "tx_carrier_leak_dbc": _decibels(values["tx_dc_ratio"] / frame.mean_power**0.5),
        }
