"""A fitted amplifier, with what its measurement shows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otsm_torch._compute import Array
from otsm_torch._files import save_figure
from otsm_torch.amplifiers.alignment import Aligned, signal_power
from otsm_torch.amplifiers.doubts import expansion
from otsm_torch.amplifiers.plots import curves_and_spectra
from otsm_torch.amplifiers.polynomial import core_of
from otsm_torch.amplifiers.residual import Residual
from otsm_torch.formats.arrays import write_arrays
from otsm_torch.impairments import AmplifierModel
from otsm_torch.impairments.behaviour import KINDS, Behaviour
from otsm_torch.metrics import decibels

CAPTURES_NAME = "captures.npz"
_LEAST_GAIN_DB = 1.0


@dataclass(frozen=True)
class AmplifierFit:
    """The model, and its error on samples that carry signal and that it was not fitted to.

    Attributes:
        model: The fitted amplifier.
        nmse_db: The normalised mean squared error on those samples.
        linear_nmse_db: The same of a plain gain.
        input_peak: The largest measured input, which is the model's unit of amplitude.
        measured: The aligned input and output of the first capture.
        checked: Those that it was checked on.
        predicted: The model's output for those.
        captures: Each capture, with what was taken off it.
        backoff_db: Of a scenario's amplifier, if the captures were simulated.
        suspicions: Those of the `doubts` that take the recordings to see.
        residuals: The model's error over the time of each capture.
    """

    model: AmplifierModel
    nmse_db: float
    linear_nmse_db: float
    input_peak: float
    measured: Aligned
    checked: Aligned
    predicted: Array
    captures: tuple[Aligned, ...] = ()
    backoff_db: float | None = None
    suspicions: tuple[str, ...] = ()
    residuals: tuple[Residual, ...] = ()

    def doubts(self) -> list[str]:
        """Signs that the measurement is not what it should be."""
        found = [*filter(None, [expansion(self.measured.x, self.measured.y)]), *self.suspicions]
        if not self.suspicions and self.nmse_db > self.linear_nmse_db - _LEAST_GAIN_DB:
            found.append(
                "The fit is no better than a plain gain. Noise, or something else that the input does not explain, "
                "hides the amplifier's distortion. Drive it harder, or average several periods."
            )
        return found

    def details(self) -> dict[str, Any]:
        """What fit.json holds beside the model."""
        measured, (lags, orders), behaviour = self.measured, self.model.coefficients.shape, self.model.behaviour
        return {
            "kind": behaviour.kind if behaviour else KINDS[0],
            "parameters": behaviour.parameter_count if behaviour else 2 * lags * orders,
            "nmse_db": self.nmse_db,
            "linear_nmse_db": self.linear_nmse_db,
            "memory_depth": lags - 1,
            "order": orders - 1,
            "samples": sum(len(capture.x) for capture in self.captures or [measured]),
            "held_out_samples": len(self.checked.x),
            "delay_samples": measured.delay,
            "gain": [measured.gain.real, measured.gain.imag],
            "input_peak": self.input_peak,
            "measured_backoff_db": decibels(self.input_peak**2 / signal_power(measured.x)),
            "scenario_backoff_db": self.backoff_db,
            **self._sender(),
            "captures": [self._taken_off(capture) for capture in self.captures],
            "left_out": [f"{each.name}: {cause}" for each in self.residuals for cause in each.causes],
            "doubts": self.doubts(),
        }

    def _sender(self) -> dict[str, float | None]:
        mixer, x = (self.model.behaviour or Behaviour(core_of(np.ones((1, 1))))).mixer, self.measured.x
        with torch.no_grad():
            image = mixer(torch.from_numpy(x)[None], dc_factor=0.0)[0].numpy() - x
            dc = float(mixer.dc.square().sum()) * self.input_peak**2
        return {
            "sender_image_dbc": decibels(signal_power(image) / signal_power(x)) if mixer.image.any() else None,
            "sender_dc_dbc": decibels(dc / signal_power(x)) if dc else None,
        }

    def _taken_off(self, capture: Aligned) -> dict[str, Any]:
        rate = self.model.sample_rate_hz
        return {
            "first_sample": capture.first,
            "samples": len(capture.x),
            "delay_samples": capture.delay,
            "carrier_offset_cycles": capture.carrier,
            "carrier_offset_hz": rate and capture.carrier * rate,
            "clock_error_ppm": capture.clock_error_ppm,
            "gain_drift_db": capture.drift_db,
            "inverted": capture.inverted,
            "analyser_image_dbc": decibels(abs(capture.image) ** 2) if capture.image else None,
            "analyser_dc_dbc": decibels(abs(capture.dc) ** 2 / signal_power(capture.y)) if capture.dc else None,
        }

    def save(self, folder: str | Path) -> None:
        """fit.json, fit.png and .pdf, and the aligned captures, which `fit_predistorter` fits a second model to."""
        signals = {f"{n}{k}": getattr(c, n) for k, c in enumerate(self.captures or [self.measured]) for n in "xy"}
        write_arrays(Path(folder, CAPTURES_NAME), {name: v.astype(np.complex64) for name, v in signals.items()})
        self.model.save(Path(folder, "fit.json"), self.details())
        x, y, fitted = (v / self.input_peak for v in (self.checked.x, self.checked.y, self.predicted))
        outputs, others = {"measured": y, "model": fitted}, {"input": x, "error": y - fitted}
        title = f"Spectra, NMSE {self.nmse_db:.1f} dB"
        figure = curves_and_spectra(x, outputs, others, title, self.model.sample_rate_hz, self.residuals)
        save_figure(figure, Path(folder, "fit"))
