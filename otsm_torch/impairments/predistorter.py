"""The digital predistorter, and its file."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute import limited, pinned, power
from otsm_torch._files import read_stamped, write_stamped
from otsm_torch.errors import InputError, check_number
from otsm_torch.impairments.behaviour import REACH, Behaviour, spacing_of, with_silence

MAX_RATE_OVER_BANDWIDTH = 64
_PASSES = 4  # A cancelled peak may raise its neighbours.
_PULSE_REACH = 48  # in units of 1 / bandwidth; there the pulse has fallen by 100 dB
_OVERSHOOT = 1.02  # over the threshold, where what the cancelling has left is clipped
_FULL_DRIVE = 1 - 1e-6  # stays under 1 after rounding


def cancel_peaks(samples: Tensor, threshold: float, band: float) -> Tensor:
    """Take a pulse off each peak of one period that is over the threshold. The pulse fills `band` of the sample rate.

    Unlike clipping, this adds nothing to the adjacent channels.
    """
    cycles = torch.fft.fftfreq(samples.shape[-1], dtype=samples.real.dtype, device=samples.device)
    shape = torch.sin(math.pi / 2 * (2 - 4 * cycles.abs() / band).clamp(0, 1)).square()
    for _ in range(_PASSES):
        powers = power(samples)
        is_peak = (powers >= powers.roll(1, -1)) & (powers > powers.roll(-1, -1))
        excess = (samples - limited(samples, threshold)) * is_peak
        samples = samples - torch.fft.ifft(torch.fft.fft(excess) * (shape / shape.mean()))
    return samples


@pinned
@dataclass(frozen=True)
class Predistorter:
    """Cancels the peaks that the amplifier cannot send, inverts it, and cancels the transmitter's image and DC.

    Call it on samples `[batch, time]`. `otsm fit-dpd` and `fit_predistorter` make one.

    Attributes:
        behaviour: The inverse, in units of `drive_peak`.
        sample_rate_hz: That it was trained at.
        bandwidth_hz: Of the signal.
        drive_peak: The largest input that the amplifier was measured with. The output stays under it.
        threshold: The magnitude over which an input's peaks are cancelled.
        rms: Of the signal that it was trained on.
        backoff_db: If the amplifier was a scenario's: its back-off for that signal.

    Example:
        >>> from otsm_torch.impairments.behaviour import PolynomialCore
        >>> plain = Predistorter(Behaviour(PolynomialCore(0, 0, False)), 100e6, 20e6, 1.0, 0.9, 0.3)
        >>> plain(2 * torch.sinc(torch.arange(-99, 100) / 7)[None] + 0j).abs().max().round(decimals=1).detach()
        tensor(0.9000)
    """

    behaviour: Behaviour
    sample_rate_hz: float
    bandwidth_hz: float
    drive_peak: float
    threshold: float
    rms: float
    backoff_db: float | None = None

    def __call__(self, samples: Tensor, sample_rate_hz: float | None = None) -> Tensor:
        """In the units of the amplifier's measured input, and at its sample rate unless another is given."""
        spacing = spacing_of(sample_rate_hz, self.sample_rate_hz)
        padded = with_silence(samples / self.drive_peak, self.reach * spacing)
        return self.drive_peak * self.periodic(padded, spacing)[:, : samples.shape[1]]

    @property
    def reach(self) -> int:
        """How many samples on either side an output depends on."""
        return REACH + math.ceil(_PASSES * _PULSE_REACH * self.sample_rate_hz / self.bandwidth_hz)

    def check_symbol_rate(self, symbol_rate_hz: float) -> None:
        """Warn of a link that is not about as wide as the signal of the training, and refuse one far from it."""
        ratio = symbol_rate_hz / self.bandwidth_hz
        text = (
            f"The predistorter is for a channel of {self.bandwidth_hz:g} Hz, and the link sends {symbol_rate_hz:g} "
            f"symbols a second. Fit one for this signal, or set link.sample_rate_hz={0.8 * self.bandwidth_hz:g}."
        )
        if not 1 / 8 < ratio < 2:
            raise InputError(text)
        if not 0.5 < ratio <= 1:
            warnings.warn(text, stacklevel=1)

    def cancelled(self, samples: Tensor, spacing: float = 1.0) -> Tensor:
        """One period, in units of `drive_peak`, as the amplifier should send it."""
        threshold = self.threshold / self.drive_peak
        band = self.bandwidth_hz / self.sample_rate_hz / spacing
        return limited(cancel_peaks(samples, threshold, band), _OVERSHOOT * threshold)

    def inverted(self, wanted: Tensor, spacing: float = 1.0, dc_factor: Tensor | float = 1.0) -> Tensor:
        """The drive that gives what `cancelled` returns."""
        return limited(self.behaviour.mixer(self.behaviour.core(wanted, spacing), spacing, dc_factor), _FULL_DRIVE)

    def periodic(self, samples: Tensor, spacing: float = 1.0, dc_factor: Tensor | float = 1.0) -> Tensor:
        """Both steps, with `spacing` samples to each of the predistorter's."""
        return self.inverted(self.cancelled(samples, spacing), spacing, dc_factor)

    def save(self, path: Path, details: dict[str, Any]) -> None:
        """As JSON, with `details` beside the model."""
        own = {name: value for name, value in vars(self).items() if name != "behaviour"}
        write_stamped(path, "predistorter", details | own | {"behaviour": self.behaviour.to_dict()})

    @staticmethod
    def load(source: "Predistorter | str | Path") -> "Predistorter":
        """Read a dpd.json, or the folder that holds one."""
        if isinstance(source, Predistorter):
            return source
        path = Path(source) / "dpd.json" if Path(source).is_dir() else Path(source)
        with read_stamped(path, "predistorter") as content:
            names = ("sample_rate_hz", "bandwidth_hz", "drive_peak", "threshold", "rms")
            for name in names:
                check_number(f"its {name}", content[name], 1e-30, 1e30)
            ratio, backoff_db = content["sample_rate_hz"] / content["bandwidth_hz"], content["backoff_db"]
            check_number("its sample rate over its bandwidth", ratio, 1, MAX_RATE_OVER_BANDWIDTH)
            for name in ("threshold", "rms"):
                check_number(f"its {name} over its drive_peak", content[name] / content["drive_peak"], 1e-6, 1e6)
            check_number("its backoff_db", 0 if backoff_db is None else backoff_db, -100, 100)
            return Predistorter(
                Behaviour.from_dict(content["behaviour"]), **{n: content[n] for n in (*names, "backoff_db")}
            )


@dataclass(frozen=True)
class Predistortion:
    """A predistorter in a link.

    Attributes:
        predistorter: Which one.
        level: The RMS that the link's unit power has there, in units of its `drive_peak`, `[batch]`.
        dc_factor: On its DC, `[batch]`. A scenario's DC offset grows with the level, and a measured one does not.
    """

    predistorter: Predistorter
    level: Tensor
    dc_factor: Tensor

    def __call__(self, samples: Tensor, sample_rate_hz: float) -> Tensor:
        level, factor = (part.to(samples.real)[:, None] for part in (self.level, self.dc_factor))
        spacing = spacing_of(sample_rate_hz, self.predistorter.sample_rate_hz)
        return self.predistorter.periodic(samples * level, spacing, factor) / level

    def steady(self, amplitude: Tensor) -> Tensor:
        """The drive for steady inputs `[batch, points]`, without the image and the DC."""
        level, own = self.level.to(amplitude)[:, None], self.predistorter
        wanted = (amplitude * level).clamp_max(own.threshold / own.drive_peak)
        return limited(own.behaviour.steady(wanted), 1.0) / level

    def mixer(self) -> tuple[Tensor, Tensor]:
        """The image at the carrier and the DC that it adds to a signal of unit power."""
        image, dc = (
            torch.view_as_complex(p).to(self.level.device) for p in self.predistorter.behaviour.mixer.parameters()
        )
        return image.sum(), dc * self.dc_factor / self.level
