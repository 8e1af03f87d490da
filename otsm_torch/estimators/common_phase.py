"""The common phase error of each block, from the known symbols among its data, such as 5G's PTRS."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import padded, phasor, power
from otsm_torch.detectors import BandedChannel, Lmmse
from otsm_torch.frames import Framer


class CommonPhaseEstimator(nn.Module):
    """A phase error phi leaves (exp(j phi) - 1) p of each known symbol p, once the channel's prediction is taken off.

    Noise moves that gain's size and phase alike. So what the phases have over the sizes is the variance of phi, and
    each block's measurement is shrunk by it, as a Wiener filter does.
    """

    _known: Tensor

    def __init__(self, framer: Framer) -> None:
        super().__init__()
        self.frame = frame = framer.frame
        self.equaliser = Lmmse(frame)
        self.register_buffer("_known", framer.known_symbols().to(torch.complex64), persistent=False)

    @staticmethod
    def suits(framer: Framer) -> bool:
        """Whether every block has known symbols, which a phase error of another block does not reach."""
        return framer.waveform.within_blocks and bool((power(framer.known_symbols()).sum(1) > 1e-6).all())

    def forward(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> Tensor:
        """From a detector's arguments, which are without the pilots, to the phasor at each sample, `[batch, time]`."""
        symbols, variance = self.equaliser.estimate(samples, channel, noise_variance)
        information = (power(self._known) / variance).sum(2)
        gain_error = (self._known.conj() * symbols / variance).sum(2) / information
        phase_rad = (1 + gain_error).angle()
        excess = ((phase_rad.square() - ((1 + gain_error).abs() - 1).square()) * information).sum(1, keepdim=True)
        prior_variance = (excess / information.sum(1, keepdim=True)).clamp_min(0)
        phase_rad = phase_rad * prior_variance / (prior_variance + 1 / (2 * information))
        return phasor(padded(phase_rad.repeat_interleave(self.frame.delay_bins, 1), self.frame.prefix_samples, 0))
