"""A local search on the ML cost, equation (47), for frames of any size."""

import torch
from torch import Tensor

from otsm_torch._compute import delayed_rows, fused, mean_power, padded, pinned, power
from otsm_torch._compute.antennas import antenna_sum, for_each_antenna
from otsm_torch.detectors.banded import BandedChannel
from otsm_torch.detectors.vamp_em import VampEm
from otsm_torch.errors import check_number
from otsm_torch.settings import FrameFormat


@fused(2)
def _forward(taps: Tensor, data: Tensor) -> Tensor:
    return delayed_rows(taps * data[:, None], range(taps.shape[1])).sum(1)


@fused(2)
def _backward(taps: Tensor, samples: Tensor) -> Tensor:
    return (taps.conj() * delayed_rows(samples[:, None], range(0, -taps.shape[1], -1))).sum(1)


class _Repeated:
    """A channel that is applied many times. With its blocks widened by their echoes, that takes one pass."""

    def __init__(self, channel: BandedChannel) -> None:
        self._antennas, self._rows, self._spill = channel.antennas, channel.taps.shape[-1], channel.lags - 1
        self._taps = padded(channel.in_rows().taps, 0, self._spill)

    def __call__(self, data: Tensor) -> Tensor:
        each = _forward(self._taps, for_each_antenna(padded(data, 0, self._spill), self._antennas))
        return each.reshape(len(data), -1, each.shape[-1])

    def adjoint(self, samples: Tensor) -> Tensor:
        each = _backward(self._taps, samples.reshape(len(self._taps), -1, samples.shape[-1]))
        return antenna_sum(each, self._antennas)[..., : self._rows]


@pinned
class NearMl(VampEm):
    """Starts from the VAMP-EM answer and changes symbols for as long as that lowers the cost.

    Each step moves the symbols that promise most. A step that fails to lower the cost is undone, and the next
    one moves only the best symbol. The decisions are those of the search; their confidence is VAMP-EM's.

    Args:
        frame: The frame format.
        steps: The most steps of the search.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate([NearMl(FrameFormat(), steps=4)], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    knows = "csi_image_dc"
    combines_antennas = True

    def __init__(self, frame: FrameFormat, steps: int = 12) -> None:
        super().__init__(frame, rounds=5)
        check_number("steps", steps, 1, 1000, whole=True)
        self.steps = steps

    def forward(
        self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor, image: BandedChannel | None = None
    ) -> Tensor:
        def residual(symbols: Tensor) -> Tensor:
            data = self.waveform(symbols)
            return samples - direct(data) - (0 if mirror is None else mirror(data.conj()))

        direct, mirror = _Repeated(channel), image and _Repeated(image)
        estimates, variance = self.estimate(samples, channel, noise_variance)
        if mirror is not None:
            data = self.waveform(self.qam.posterior(estimates, variance)[0])
            estimates, variance = self.estimate(samples - mirror(data.conj()), channel, noise_variance)
        if self.waveform.on_subcarriers:
            energy = channel.strength()
        else:
            energy = self.waveform.symbol_mean(power(channel.taps).sum(1)).clamp_min(1e-20)
        symbols = self.qam.decide(estimates)
        error = residual(symbols)
        bold = torch.ones(len(samples), 1, 1, dtype=torch.bool, device=samples.device)
        for _ in range(self.steps):
            slope = direct.adjoint(error) + (0 if mirror is None else mirror.adjoint(error).conj())
            alone = symbols + self.waveform.demodulate(slope) * (1 / energy).to(slope.dtype)
            moved = self.qam.decide(alone)
            promise = energy * (power(alone - symbols) - power(alone - moved))
            best = promise.amax((1, 2), keepdim=True)
            trial = torch.where(promise >= torch.where(bold, 0.3 * best, best), moved, symbols)
            trial_error = residual(trial)
            better = (mean_power(trial_error) < mean_power(error))[:, None, None]
            symbols, error = torch.where(better, trial, symbols), torch.where(better, trial_error, error)
            if not (better | (bold & (best > 0))).any():
                break
            bold = better
        signs = self.qam.llrs(symbols, variance.new_zeros(())).sign()
        soft = self.qam.llrs(estimates, variance)
        # Where the search overrules VAMP-EM the two disagree, so the bit is close to an erasure.
        return signs * (signs * soft).clamp_min(1e-3)
