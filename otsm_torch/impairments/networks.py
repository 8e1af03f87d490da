"""The neural networks that stand for an amplifier, or for its inverse."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from otsm_torch._compute import power
from otsm_torch.errors import check_number
from otsm_torch.impairments.taps import LINEAR_LEAD, delay_responses, delayed, impulse, near_lags, response_of

_SLOWEST = 128  # the longest time constant of a network's envelope memory, in samples
_SOFT_ZERO = 1e-4  # added to the power, so that magnitude and phase have a gradient at 0
_TYPICAL_MAGNITUDE = 0.35  # about the RMS of a signal with a peak of 1; centres the network's inputs
_IQ_LEAD = 1  # samples that the I/Q network looks ahead
_IQ_LEVEL = 0.003  # of its output, over the peak input; lets it learn at the step size of the rest
_USUAL_BAND, _USUAL_FLOOR = 0.2, 1e-3  # the spectrum that its inputs are whitened for


def _layers(sizes: Sequence[int], seed: int) -> nn.ParameterList:
    """A perceptron's first weights, from its inputs to its outputs. The last column of a layer is its bias."""
    random, layers = torch.Generator().manual_seed(seed), nn.ParameterList()
    for columns, rows, scale in zip(sizes, sizes[1:], (1, 1, 0.1)):
        uniform = torch.rand(rows, columns + 1, generator=random, dtype=torch.float32)
        layers.append((2 * uniform - 1) * scale / columns**0.5)
    return layers


def _perceptron(layers: nn.ParameterList, features: Tensor) -> Tensor:
    """From real `[features, ...]` to complex `[outputs, ...]`."""
    hidden = features.flatten(1)
    for index, layer in enumerate(layers):
        weight, bias = (part.contiguous() for part in layer.to(hidden).tensor_split([-1], 1))
        if index:
            hidden = torch.addmm(bias, weight, nn.functional.silu(hidden))
        else:
            hidden = torch.addmm(bias, weight / _TYPICAL_MAGNITUDE, hidden)
    return torch.complex(*hidden.view(2, -1, *features.shape[1:]))


def _output_filters(outputs: int, taps: int) -> nn.Parameter:
    return nn.Parameter(torch.stack([impulse(taps, taps // 2 + lag, 0.3) for lag in near_lags(outputs)]))


class IqNetwork(nn.Module):
    """Distortion that depends on the signal's phase, as that of separate I and Q paths does.

    A perceptron of two hidden layers sees I, Q and the magnitude of the recent samples, and each of its outputs passes
    a filter. Silence gives silence.

    Args:
        lags: How many samples it sees.
        width: Of each hidden layer.
        outputs: How many complex signals it gives.
        taps: Of each filter; an odd number.
        seed: Of the first weights.
    """

    def __init__(self, lags: int, width: int, outputs: int, taps: int, seed: int = 0) -> None:
        super().__init__()
        self.settings = {"lags": lags, "width": width, "outputs": outputs, "taps": taps}
        for name, size in self.settings.items():
            check_number(name, size, 2, 128, whole=True)
        self.lags = range(-_IQ_LEAD, lags - _IQ_LEAD)
        self.layers = _layers([3 * lags, width, width, 2 * outputs], seed)
        self.after = _output_filters(outputs, taps)
        # Neighbours in an oversampled signal are nearly equal. Whitened, their differences count from the start.
        places = torch.arange(lags, dtype=torch.float64)
        values, vectors = torch.linalg.eigh(torch.sinc(_USUAL_BAND * (places[:, None] - places)))
        whitening = (vectors / (values + _USUAL_FLOOR).sqrt() @ vectors.T).float()
        self.register_buffer("whitening", whitening, persistent=False)

    def forward(self, samples: Tensor, spacing: float = 1.0) -> Tensor:
        recent = delayed(samples, self.lags, spacing)
        sizes = (power(recent) + _SOFT_ZERO).sqrt() - _SOFT_ZERO**0.5
        features = torch.stack([recent.real, recent.imag, sizes]).flatten(2)
        features = (self.get_buffer("whitening").to(features) @ features).view(-1, *samples.shape)
        at_rest = _perceptron(self.layers, features.new_zeros(len(features), 1, 1))
        spectra = torch.fft.fft(_perceptron(self.layers, features) - at_rest)
        return _IQ_LEVEL * torch.fft.ifft((spectra * response_of(self.after, spacing, samples)[:, None]).sum(0))


class NeuralCore(nn.Module):
    """A long linear filter, and beside it a filter, a perceptron of two hidden layers, and a filter for each output.

    The perceptron sees the neighbouring samples, rotated to the phase of the present one, and running means of the
    power. Its outputs are gains on the present sample. So a phase rotation of the input only rotates the output,
    unless there is an `IqNetwork` beside these.

    Args:
        lags: How many samples it sees.
        width: Of each hidden layer.
        outputs: How many complex gains it gives.
        short_taps: Of the filters before and after it; an odd number.
        linear_taps: Of the linear filter.
        means: How many running means, each with a time constant that is learned.
        seed: Of the first weights.
        iq: A dict of the sizes of an `IqNetwork`, or None.
    """

    def __init__(
        self,
        lags: int,
        width: int,
        outputs: int,
        short_taps: int,
        linear_taps: int,
        means: int,
        seed: int = 0,
        iq: Any = None,
    ) -> None:
        super().__init__()
        sizes = {"lags": lags, "width": width, "outputs": outputs, "short_taps": short_taps, "means": means}
        for name, size in sizes.items():
            check_number(name, size, 2, 128, whole=True)
        check_number("linear_taps", linear_taps, 3, 256, whole=True)
        self._sizes = sizes | {"linear_taps": linear_taps}
        self.lead = LINEAR_LEAD if linear_taps > 2 * LINEAR_LEAD else linear_taps // 3
        self.lags, middle = near_lags(lags), short_taps // 2
        self.linear = nn.Parameter(impulse(linear_taps, self.lead))
        self.before = nn.Parameter(impulse(short_taps, middle))
        self.after = _output_filters(outputs, short_taps)
        self.slowness = nn.Parameter(torch.linspace(-3.5, -0.5, means, dtype=torch.float32))
        self.layers = _layers([3 * lags - 2 + means, width, width, 2 * outputs], seed)
        self.iq = None if iq is None else IqNetwork(**iq, seed=seed)

    @property
    def settings(self) -> dict[str, Any]:
        return {"kind": "neural", **self._sizes} | ({} if self.iq is None else {"iq": self.iq.settings})

    def tail_energy(self, near: float) -> Tensor:
        """Of the filters' taps, those within `near` samples of lag 0 weighted down by the square of their lag."""
        total, middle = self.linear.new_zeros(()), len(self.before) // 2
        for taps, lead in ((self.linear, self.lead), (self.before, middle), (self.after, middle)):
            lags = torch.arange(taps.shape[-2]).to(taps) - lead
            total = total + (taps.square() * (lags / near).square().clamp_max(1)[:, None]).sum()
        return total

    def _running_means(self, powers: Tensor, spacing: float, like: Tensor) -> Tensor:
        kept = (-1 / (_SLOWEST * self.slowness.to(powers).sigmoid()[:, None])).exp()
        responses = ((1 - kept) / (1 - kept * delay_responses([1], spacing, like)))[
            :, None, : powers.shape[-1] // 2 + 1
        ]
        return torch.fft.irfft(torch.fft.rfft(powers) * responses, powers.shape[-1])

    def forward(self, samples: Tensor, spacing: float = 1.0) -> Tensor:
        spectrum = torch.fft.fft(samples)
        filtered = torch.fft.ifft(spectrum * response_of(self.before, spacing, samples))
        real, imag = torch.view_as_real(delayed(filtered, self.lags, spacing)).movedim(-1, 0).contiguous()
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
        products = _perceptron(self.layers, torch.cat(features)) * filtered
        nonlinear = (torch.fft.fft(products) * response_of(self.after, spacing, samples)[:, None]).sum(0)
        output = torch.fft.ifft(spectrum * response_of(self.linear, spacing, samples, self.lead) + nonlinear)
        return output if self.iq is None else output + self.iq(samples, spacing)
