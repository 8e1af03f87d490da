"""Behavioural models, which stand for an amplifier or for its inverse: filters around a function without memory.

Each takes one period of a signal, `[batch, time]`, whose magnitude is at most about 1. `spacing` is how many of the
signal's samples one of the model's lasts. The filters act through a DFT, so one model serves at any sample rate.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from otsm_torch._compute import centred_response, phasor, power
from otsm_torch.errors import check_choice, check_number
from otsm_torch.settings import MAX_AMPLIFIER_DEPTH, MAX_AMPLIFIER_ORDER

KINDS = ("memory_polynomial", "gmp", "neural")
REACH = 2048  # samples on either side, past which no model remembers anything that single precision would show
IMAGE_TAPS = 5
_LINEAR_LEAD = 16  # samples by which the long linear filter looks ahead
_GMP_LEAD, _GMP_LINEAR_LAG = 2, 32
_GMP_SHIFTS, _GMP_CROSS_ORDER = (1, -1, 2, -2), 4
_SLOWEST = 128  # the longest time constant of a network's envelope memory, in samples
_SOFT_ZERO = 1e-4  # added to the power, so that magnitude and phase have a gradient at 0
_TYPICAL_MAGNITUDE = 0.35  # about the RMS of a signal with a peak of 1; centres the network's inputs


def _delays(lags: Sequence[int], spacing: float, like: Tensor) -> Tensor:
    cycles = torch.fft.fftfreq(like.shape[-1], dtype=like.real.dtype, device=like.device)
    return phasor(-2 * math.pi * spacing * cycles.new_tensor(lags)[:, None] * cycles)


def _response(pairs: Tensor, spacing: float, like: Tensor, lead: int | None = None) -> Tensor:
    """Of complex taps `[..., taps, 2]`, the first of which looks `lead` samples ahead, or else half their number."""
    taps = torch.view_as_complex(pairs).to(like)
    count = taps.shape[-1]
    lead = count // 2 if lead is None else lead
    if spacing != 1:
        return taps @ _delays(range(-lead, count - lead), spacing, like)
    late = count - 1 - 2 * lead
    return centred_response(nn.functional.pad(taps, (max(0, late), max(0, -late))), like.shape[-1])


def _delayed(samples: Tensor, lags: Sequence[int], spacing: float) -> Tensor:
    """`[lags, batch, time]`."""
    if spacing == 1:
        return torch.stack([samples.roll(lag, -1) for lag in lags])
    return torch.fft.ifft(torch.fft.fft(samples) * _delays(lags, spacing, samples)[:, None])


def _impulse(taps: int, place: int, size: float = 1.0) -> Tensor:
    pairs = torch.zeros(taps, 2, dtype=torch.float32)
    pairs[place, 0] = size
    return pairs


def _near_lags(count: int) -> list[int]:
    """0, 1, -1, 2, -2 and so on."""
    return [(k + 1) // 2 * (1 if k % 2 else -1) for k in range(count)]


class ImageAndDc(nn.Module):
    """x + b * conj(x) + d, for a short filter b: the impairments of a transmitter's mixer, or what cancels them."""

    def __init__(self) -> None:
        super().__init__()
        self.image = nn.Parameter(torch.zeros(IMAGE_TAPS, 2, dtype=torch.float32))
        self.dc = nn.Parameter(torch.zeros(2, dtype=torch.float32))

    def forward(self, samples: Tensor, spacing: float = 1.0, dc_factor: Tensor | float = 1.0) -> Tensor:
        image = torch.fft.ifft(torch.fft.fft(samples.conj()) * _response(self.image, spacing, samples))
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
        self.linear_lags = range(-_LINEAR_LEAD, _GMP_LINEAR_LAG + 1) if generalised else self.lags
        self.linear = nn.Parameter(_impulse(len(self.linear_lags), -self.linear_lags[0]))
        count = order + len(_GMP_SHIFTS) * self.cross_order
        self.taps = nn.Parameter(torch.zeros(count, len(self.lags), 2, dtype=torch.float32))

    def branches(self, samples: Tensor, spacing: float = 1.0) -> Tensor:
        """What each of the filters `taps` takes, `[branches, batch, time]`."""
        shifts = (0, *(_GMP_SHIFTS if self.cross_order else ()))
        level = 2 * (power(_delayed(samples, shifts, spacing)) + 1e-20).sqrt() - 1
        chebyshev = [torch.ones_like(level), level]
        while len(chebyshev) <= self.order:
            chebyshev.append(2 * level * chebyshev[-1] - chebyshev[-2])
        gains = torch.stack(chebyshev, 1)[:, 1 : self.order + 1]
        # As differences, the cross terms vanish for a steady envelope, so small ones mean little memory.
        crossed = gains[1:, : self.cross_order] - gains[:1, : self.cross_order]
        return torch.cat([gains[0], crossed.flatten(0, 1)]) * samples

    def forward(self, samples: Tensor, spacing: float = 1.0) -> Tensor:
        spectrum = torch.fft.fft(samples) * _response(self.linear, spacing, samples, -self.linear_lags[0])
        if self.order:
            responses = _response(self.taps, spacing, samples, -self.lags[0])
            spectrum = spectrum + (torch.fft.fft(self.branches(samples, spacing)) * responses[:, None]).sum(0)
        return torch.fft.ifft(spectrum)


class NeuralCore(nn.Module):
    """A long linear filter, and beside it a filter, a perceptron of two hidden layers, and a filter for each output.

    The perceptron sees the neighbouring samples, rotated to the phase of the present one, and running means of the
    power. Its outputs are gains on the present sample. So a phase rotation of the input only rotates the output.

    Args:
        lags: How many samples it sees.
        width: Of each hidden layer.
        outputs: How many complex gains it gives.
        short_taps: Of the filters before and after it; an odd number.
        linear_taps: Of the linear filter.
        means: How many running means, each with a time constant that is learned.
        seed: Of the first weights.
    """

    def __init__(
        self, lags: int, width: int, outputs: int, short_taps: int, linear_taps: int, means: int, seed: int = 0
    ) -> None:
        super().__init__()
        sizes = {"lags": lags, "width": width, "outputs": outputs, "short_taps": short_taps, "means": means}
        for name, size in sizes.items():
            check_number(name, size, 2, 128, whole=True)
        check_number("linear_taps", linear_taps, _LINEAR_LEAD + 1, 256, whole=True)
        self.settings = {"kind": "neural", **sizes, "linear_taps": linear_taps}
        self.lags, middle = _near_lags(lags), short_taps // 2
        self.linear = nn.Parameter(_impulse(linear_taps, _LINEAR_LEAD))
        self.before = nn.Parameter(_impulse(short_taps, middle))
        self.after = nn.Parameter(torch.stack([_impulse(short_taps, middle + k, 0.3) for k in _near_lags(outputs)]))
        self.slowness = nn.Parameter(torch.linspace(-3.5, -0.5, means, dtype=torch.float32))
        random, self.layers = torch.Generator().manual_seed(seed), nn.ParameterList()
        for rows, columns, scale in ((width, 3 * lags - 2 + means, 1), (width, width, 1), (2 * outputs, width, 0.1)):
            uniform = torch.rand(rows, columns + 1, generator=random, dtype=torch.float32)  # The last is the bias.
            self.layers.append((2 * uniform - 1) * scale / columns**0.5)

    def tail_energy(self, near: float) -> Tensor:
        """Of the filters' taps, those within `near` samples of lag 0 weighted down by the square of their lag."""
        total, middle = self.linear.new_zeros(()), len(self.before) // 2
        for taps, lead in ((self.linear, _LINEAR_LEAD), (self.before, middle), (self.after, middle)):
            lags = torch.arange(taps.shape[-2]).to(taps) - lead
            total = total + (taps.square() * (lags / near).square().clamp_max(1)[:, None]).sum()
        return total

    def _running_means(self, powers: Tensor, spacing: float, like: Tensor) -> Tensor:
        kept = (-1 / (_SLOWEST * self.slowness.to(powers).sigmoid()[:, None])).exp()
        responses = ((1 - kept) / (1 - kept * _delays([1], spacing, like)))[:, None, : powers.shape[-1] // 2 + 1]
        return torch.fft.irfft(torch.fft.rfft(powers) * responses, powers.shape[-1])

    def forward(self, samples: Tensor, spacing: float = 1.0) -> Tensor:
        spectrum = torch.fft.fft(samples)
        filtered = torch.fft.ifft(spectrum * _response(self.before, spacing, samples))
        real, imag = torch.view_as_real(_delayed(filtered, self.lags, spacing)).movedim(-1, 0).contiguous()
        powers = torch.addcmul(real * real, imag, imag)
        size, sizes = (powers + _SOFT_ZERO).sqrt().tensor_split([1])
        (cosine, real), (sine, imag) = real.tensor_split([1]), imag.tensor_split([1])
        cosine, sine = cosine / size, sine / size
        features = [
            size - _TYPICAL_MAGNITUDE,
            sizes - size,
            real * cosine + imag * sine - size,
            imag * cosine - real * sine,
            self._running_means(powers[0], spacing, samples) - _TYPICAL_MAGNITUDE**2,
        ]
        hidden = torch.cat(features).flatten(1)
        for index, layer in enumerate(self.layers):
            weight, bias = (part.contiguous() for part in layer.to(hidden).tensor_split([-1], 1))
            if index:
                hidden = torch.addmm(bias, weight, nn.functional.silu(hidden))
            else:
                hidden = torch.addmm(bias, weight / _TYPICAL_MAGNITUDE, hidden)
        products = torch.complex(*hidden.view(2, -1, *samples.shape)) * filtered
        nonlinear = (torch.fft.fft(products) * _response(self.after, spacing, samples)[:, None]).sum(0)
        return torch.fft.ifft(spectrum * _response(self.linear, spacing, samples, _LINEAR_LEAD) + nonlinear)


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
