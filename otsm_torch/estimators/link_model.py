"""The model of the link that the compensating receivers fit to each frame."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Protocol

import torch
from torch import Tensor, nn

from otsm_torch._compute import FrameRandom, blend, delayed_rows, fused, phasor, pinned, power
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.estimators import transmitter
from otsm_torch.estimators.cells import NODES, OUTER_PILOT_LAGS, Cells
from otsm_torch.estimators.fit import AMPLIFIER_LAGS, FIT_FEATURES, KNOTS, Fit, FrontEnd, Start
from otsm_torch.estimators.residual import Misfit, Residual
from otsm_torch.impairments import TimingOffset
from otsm_torch.settings import FrameFormat

_PROBE = 1024  # samples of Gaussian data, which measure a distortion to 10 %
_INVERSE_RIDGE = 1e-4  # Larger leaves more of the timing offset in; smaller raises the noise at the band edge.
_DEFAULT_PHASE_VARIANCE = 6e-4  # rad^2 a sample, about 2 deg^2: assumed until the data give an estimate
# The measured interference is held between this share of the decoder's variance and this much over it.
_LEAST_INTERFERENCE, _EXCESS_INTERFERENCE = 0.3, 0.1


@fused(2)
def _through(sent: Tensor, valid: Tensor, *curves: Tensor) -> Tensor:
    taps = blend(*curves)
    return (taps * delayed_rows(sent[:, None], range(taps.shape[1]))).sum(1) * valid


@fused(2)
def _error(signal: Tensor, predicted: Tensor, *phase: Tensor) -> Tensor:
    return signal * phasor(-blend(*phase)) - predicted


@fused(2)
def _weight(valid: Tensor, noise_variance: Tensor, *unknown_power: Tensor) -> Tensor:
    return valid / (noise_variance + blend(*unknown_power))


class Term(Protocol):
    """How a further estimator enters the model."""

    def initial(self, samples: Tensor) -> dict[str, Tensor]: ...
    def undo(self, values: dict[str, Tensor], samples: Tensor) -> Tensor: ...
    def distort(self, values: dict[str, Tensor], sent: Tensor) -> Tensor: ...


@pinned
class LinkModel(nn.Module):
    """The equations that link a `Fit` to the samples. With the front end undone and the carrier taken out::

        y[q] = exp(j phase[q]) sum_l h_l[q] v[q - l] + noise
        v = u + cubic u (|u|^2 - 2),    u = s + image[q] conj(s) + dc[q]

    The Tx phase noise is part of `phase`, so the Tx image and DC, which it does not rotate alike, drift slowly. The
    pilot drives the amplifier far harder than the data do, and so goes through a short filter of its own instead.

    Signals are in cell time, `[batch, N + 1, M]`: the frame cut into cells that each have a pilot in the middle.

    Attributes:
        cells: That geometry, with `from_samples` and `to_samples`.
        terms: Further estimators, whose `undo` and `distort` are part of the model.
        distortions: From u `[batch, time]` and its variance `[batch]`, each gives what is added to v, or None.

    Example:
        >>> model = LinkModel(FrameFormat())
        >>> fit = model.first_fit(torch.ones(2, 4101, dtype=torch.complex64))
        >>> model.residual(fit, None, torch.ones(2)).error.shape
        torch.Size([2, 65, 64])
    """

    _probe: Tensor
    _certain: Tensor  # its variance

    def __init__(self, frame: FrameFormat, spill: int = 0) -> None:
        super().__init__()
        self.cells = Cells(frame, spill)
        self.timing_offset = TimingOffset()
        self.register_buffer("_probe", FrameRandom(0, "format", 0, 1).normal("probe", _PROBE), persistent=False)
        self.register_buffer("_certain", torch.zeros(1, dtype=torch.float32), persistent=False)
        self.terms: list[Term] = []
        self.distortions: list[Callable[[Tensor, Tensor], Tensor | None]] = []

    def first_fit(
        self,
        samples: Tensor,
        start: Start | None = None,
        front_end: FrontEnd | None = None,
        carrier_rad: Tensor | None = None,
    ) -> Fit:
        """A fit to samples `[batch, time]` with no channel yet. What is not given is ideal, with an SNR of 20 dB."""
        cells, zero = self.cells, torch.zeros_like(samples[:, 0].detach())
        start = start or Start.ideal(samples, 0.01)
        front_end = front_end or FrontEnd(zero.real + 1, zero, zero, zero.real)
        carrier_rad = zero.real if carrier_rad is None else carrier_rad
        tx_values, rx_values = (self._initial_values(samples, in_transmitter=end) for end in (True, False))
        track = zero.new_zeros(len(samples), cells.count)
        return Fit(
            samples=samples,
            front_end=front_end,
            carrier_rad=carrier_rad,
            signal=self._signal(self.undo_terms(tx_values | rx_values, samples), front_end, carrier_rad),
            start=start,
            nodes=zero.new_zeros(len(samples), cells.lags, cells.count, NODES),
            phase_rad=zero.real.new_zeros(len(samples), cells.count * cells.size // cells.segment),
            phase_variance=torch.full_like(start.timing, _DEFAULT_PHASE_VARIANCE),
            tx_dc=track,
            tx_image=track,
            cubic=start.cubic,
            pilot_filter=start.pilot_filter,
            noise_variance=start.noise_variance,
            features=zero.real.new_zeros(len(samples), FIT_FEATURES),
            transmitter={"further": tx_values},
            receiver={"further": rx_values},
            bends=zero.new_zeros(len(samples), AMPLIFIER_LAGS, 1 + len(KNOTS)),
            skirt=zero.new_zeros(len(samples), len(OUTER_PILOT_LAGS)),
        )

    def residual(self, fit: Fit, data: Tensor | None, variance: Tensor, posterior: Belief | None = None) -> Residual:
        """The fit against its signal, for data samples `[batch, N, D]`, or None, with a variance `[batch]`.

        The `distortions` are predicted from the `posterior` of those samples, if there is one. It is far sharper than
        the extrinsic mean. The terms that each frame fits may not use it, as their errors would feed on themselves.
        """
        return self.weighted(self.misfit(fit, data, variance, posterior), fit.noise_variance)

    def misfit(self, fit: Fit, data: Tensor | None, variance: Tensor, posterior: Belief | None = None) -> Misfit:
        """The same without the weights."""
        cells = self.cells
        known = fit.signal.new_zeros(()).expand_as(fit.signal) if data is None else cells.place(data)
        tap_power = power(cells.centres(fit.nodes.detach()))
        gain = tap_power.sum(1).mean(1).clamp_min(1e-6) * cells.data_fill
        sent = self.transmitted(fit, known, variance, data is not None, posterior)
        predicted = _through(sent, cells.valid, *cells.cubics(fit.nodes))
        error = self.error(fit.signal, fit.phase_rad, predicted)
        error_power, given = cells.data_power(error.detach()), (data is not None, known, variance)
        return Misfit(cells, *given, fit.nodes, tap_power, gain, fit.phase_rad, predicted, error, error_power)

    @torch.no_grad()
    def weighted(self, misfit: Misfit, noise_variance: Tensor) -> Residual:
        """With the weights for this noise, `[batch]`."""
        limits = _LEAST_INTERFERENCE * misfit.data_variance, misfit.data_variance + _EXCESS_INTERFERENCE
        interference = ((misfit.error_power - noise_variance) / misfit.gain).clamp(*limits)
        weight = self.weight(noise_variance, interference[:, None, None] * misfit.tap_power)
        parts = {field.name: getattr(misfit, field.name) for field in fields(Misfit)}
        return Residual(**parts, interference=interference, weight=weight)

    def weight(self, noise_variance: Tensor, unknown_power: Tensor) -> Tensor:
        """1 / the variance of noise `[batch]`, and of the unknown data that each tap brings, `[batch, lags, N + 1]`."""
        cells = self.cells
        return _weight(cells.valid, noise_variance[:, None, None], unknown_power[..., None], cells.reach[None, :, None])

    def initial_values(self, samples: Tensor) -> dict[str, Tensor]:
        """The first `Fit.values`."""
        return self._initial_values(samples, in_transmitter=True) | self._initial_values(samples, in_transmitter=False)

    def _initial_values(self, samples: Tensor, *, in_transmitter: bool) -> dict[str, Tensor]:
        terms = (term for term in self.terms if getattr(term, "in_transmitter", False) == in_transmitter)
        return {name: value for term in terms for name, value in term.initial(samples).items()}

    def undo_terms(self, values: dict[str, Tensor], samples: Tensor) -> Tensor:
        """Samples `[batch, time]` without the Rx impairments of the further estimators."""
        for term in self.terms:
            samples = term.undo(values, samples)
        return samples

    def undo_front_end(self, samples: Tensor, front_end: FrontEnd) -> Tensor:
        """Samples `[batch, time]` without the Rx DC, image and timing offset."""
        return self.timing_offset.undo(front_end.unmix(samples), front_end.timing, _INVERSE_RIDGE)

    def signal(self, fit: Fit) -> Tensor:
        """y, from the fit's samples and its present values."""
        return self._signal(self.undo_terms(fit.values, fit.samples), fit.front_end, fit.carrier_rad)

    def _signal(self, samples: Tensor, front_end: FrontEnd, carrier_rad: Tensor) -> Tensor:
        return self.cells.rotated(self.cells.from_samples(self.undo_front_end(samples, front_end)), -carrier_rad)

    def error(self, signal: Tensor, phase_rad: Tensor, predicted: Tensor) -> Tensor:
        """The signal without a tracked phase, less a prediction."""
        return _error(signal, predicted, *self.cells.lines(phase_rad))

    def driven_pilots(self, fit: Fit) -> Tensor:
        """Each pilot as it enters its filter, [batch, N + 1, 1]."""
        gain = fit.pilot_filter[:, :1].detach()
        return transmitter.driven_pilots(fit.tx_image, fit.tx_dc, gain, self.cells.frame.pilot_amplitude)[..., None]

    def drive(self, fit: Fit, data: Tensor) -> Tensor:
        """u, the amplifier's input without the pilots, for data samples in cell time."""
        return transmitter.mixed(data, fit.tx_image[..., None], *self.cells.lines(fit.tx_dc))

    def transmitted(
        self, fit: Fit, data: Tensor, variance: Tensor, has_data: bool = True, posterior: Belief | None = None
    ) -> Tensor:
        """The mean of v in cell time, for data samples in cell time that are known up to `variance`, [batch]."""
        cells, mixed = self.cells, self.drive(fit, data)
        sent = plain = transmitter.amplified(cells, fit, mixed, variance, self.driven_pilots(fit))
        if has_data and fit.bends.numel():
            sent = transmitter.with_nonlinear_terms(cells, sent, mixed, variance, fit.bends)
        if posterior is not None:
            mixed, variance = self.drive(fit, cells.place(posterior.mean)), posterior.variance
        for distortion in self.distortions:
            if (added := distortion(mixed.detach().flatten(1), variance)) is not None:
                sent = sent + added.view_as(sent)
        for term in self.terms:
            sent = term.distort(fit.values, sent)
        return sent if sent is plain else sent * cells.sending

    @torch.no_grad()
    def distorts(self) -> bool:
        """Whether any of the `distortions` adds anything."""
        return next(self._probed(), None) is not None

    @torch.no_grad()
    def unforeseen(self, variance: Tensor) -> Tensor | None:
        """The power of any `distortions` that data of this variance leave unknown, as it is for a cubic, `[batch]`."""
        powers = [added.var() for added in self._probed()]
        return sum(powers) * (1 - (1 - variance) ** 3) if powers else None

    def _probed(self) -> Iterator[Tensor]:
        found = (distortion(self._probe, self._certain) for distortion in self.distortions)
        return (added for added in found if added is not None)
