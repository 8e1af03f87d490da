"""Behavioural models, which stand for an amplifier or for its inverse: filters around a function without memory.

Each takes one period of a signal, `[batch, time]`, whose magnitude is at most about 1. `spacing` is how many of the
signal's samples one of the model's lasts. The filters act through a DFT, so one model serves at any sample rate.
"""

import math
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from otsm_torch._compute import power
from otsm_torch.errors import check_choice, check_number
from otsm_torch.impairments.networks import NeuralCore
from otsm_torch.impairments.taps import LINEAR_LEAD, delayed, impulse, response_of
from otsm_torch.settings import MAX_AMPLIFIER_DEPTH, MAX_AMPLIFIER_ORDER

KINDS = ("memory_polynomial", "gmp", "neural")
REACH = 2048  # samples on either side, past which no model remembers anything that single precision would show
IMAGE_TAPS = 5
_GMP_LEAD, _GMP_LINEAR_LAG = 2, 32
_GMP_SHIFTS, _GMP_CROSS_ORDER = (1, -1, 2, -2), 4


class ImageAndDc(nn.Module):
    """x + b * conj(x) + d, for a short filter b: the impairments of a transmitter's mixer, or what cancels them."""

    def __init__(self) -> None:
        super().__init__()
        self.image = nn.Parameter(torch.zeros(IMAGE_TAPS, 2, dtype=torch.float32))
        self.dc = nn.Parameter(torch.zeros(2, dtype=torch.float32))

    def forward(self, samples: Tensor, spacing: float = 1.0, dc_factor: Tensor | float = 1.0) -> Tensor:
        image = torch.fft.ifft(torch.fft.fft(samples.conj()) * response_of(self.image, spacing, samples))
        return samples + image + dc_factor * torch.view_as_complex(self.dc).to(samples)


class PolynomialCore(nn.Module):
    """The sum of x[n - i] |x[n - i]|^j over all i up to `depth` and j up to `order`, in Chebyshev's basis.

    `generalised` adds the cross terms x[n - i] |x[n - i - s]|^j of Morgan et al. (2006), for s from -2 to 2 and j up
    to 4, two lags ahead, and a linear filter from 16 samples ahead to 32 behind.
    """

    def __init__(self, depth: int, order: int, generalised: bool) -> None:
        super().__init__()
        check_number("memory_depth", depth, 0, MAX_AMPLIFIER_DEPTH, whole=True)
        check_number("order", order, 0, MAX_AMPLIFIER_ORDER, whole=True)
        self.settings = {"kind": KINDS[generalised], "depth": depth, "order": order}
        self.order, self.cross_order = order, min(order, _GMP_CROSS_ORDER) * generalised
        self.lags = range(-_GMP_LEAD * generalised, depth + 1)
        self.linear_lags = range(-LINEAR_LEAD, _GMP_LINEAR_LAG + 1) if generalised else self.lags
        self.linear = nn.Parameter(impulse(len(self.linear_lags), -self.linear_lags[0]))
        count = order + len(_GMP_SHIFTS) * self.cross_order
        self.taps = nn.Parameter(torch.zeros(count, len(self.lags), 2, dtype=torch.float32))

    def branches(self, samples: Tensor, spacing: float = 1.0) -> Tensor:
        """What each of the filters `taps` takes, `[branches, batch, time]`."""
        shifts = (0, *(_GMP_SHIFTS if self.cross_order else ()))
        level = 2 * (power(delayed(samples, shifts, spacing)) + 1e-20).sqrt() - 1
        chebyshev = [torch.ones_like(level), level]
        while len(chebyshev) <= self.order:
            chebyshev.append(2 * level * chebyshev[-1] - chebyshev[-2])
        gains = torch.stack(chebyshev, 1)[:, 1 : self.order + 1]
        # As differences, the cross terms vanish for a steady envelope, so small ones mean little memory.
        crossed = gains[1:, : self.cross_order] - gains[:1, : self.cross_order]
        return torch.cat([gains[0], crossed.flatten(0, 1)]) * samples

    def forward(self, samples: Tensor, spacing: float = 1.0) -> Tensor:
        spectrum = torch.fft.fft(samples) * response_of(self.linear, spacing, samples, -self.linear_lags[0])
        if self.order:
            responses = response_of(self.taps, spacing, samples, -self.lags[0])
            spectrum = spectrum + (torch.fft.fft(self.branches(samples, spacing)) * responses[:, None]).sum(0)
        return torch.fft.ifft(spectrum)


Core = PolynomialCore | NeuralCore


class Behaviour(nn.Module):
    """A core and a mixer. An amplifier has the mixer first, and a predistorter last."""

    def __init__(self, core: Core, mixer: ImageAndDc | None = None) -> None:
        super().__init__()
        self.core, self.mixer = core, mixer or ImageAndDc()

    @property
    def kind(self) -> str:
        return str(self.core.settings["kind"])

    @property
    def parameter_count(self) -> int:
        """Of real numbers."""
        return sum(parameter.numel() for parameter in self.parameters())

    @property
    def has_iq_network(self) -> bool:
        return "iq" in self.core.settings

    def steady(self, amplitude: Tensor) -> Tensor:
        """The core's answer to a steady input of each of these amplitudes."""
        return self.core(amplitude.reshape(-1, 1) + 0j).view(amplitude.shape)

    def to_dict(self) -> dict[str, Any]:
        return {"settings": self.core.settings, "parameters": {k: v.tolist() for k, v in self.state_dict().items()}}

    @staticmethod
    def from_dict(content: dict[str, Any]) -> "Behaviour":
        """Frozen. Damage is raised as `read_stamped` expects."""
        settings = dict(content["settings"])
        check_choice("its kind", kind := settings.pop("kind"), KINDS)
        core = NeuralCore(**settings) if kind == "neural" else PolynomialCore(**settings, generalised=kind == "gmp")
        behaviour = Behaviour(core).requires_grad_(False)
        for name, parameter in behaviour.named_parameters():
            stored = torch.tensor(content["parameters"][name], dtype=torch.float32)
            if stored.numel() != parameter.numel() or not (stored.abs() < 1e12).all():
                raise ValueError(f"{name} is not {parameter.numel()} finite numbers")
            parameter.copy_(stored.view_as(parameter))
        return behaviour


def with_silence(samples: Tensor, reach: float) -> Tensor:
    """Followed by enough zeros to count as one period, and to a length that transforms quickly."""
    return nn.functional.pad(samples, (0, next_fast_len(samples.shape[-1] + math.ceil(reach)) - samples.shape[-1]))


def spacing_of(signal_rate_hz: float | None, model_rate_hz: float | None) -> float:
    """Where either rate is unknown, they count as equal."""
    if signal_rate_hz is None or model_rate_hz is None or math.isclose(signal_rate_hz, model_rate_hz, rel_tol=1e-6):
        return 1.0
    return signal_rate_hz / model_rate_hz
