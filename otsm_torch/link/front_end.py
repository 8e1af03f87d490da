"""From an oversampled frame to one sample a symbol. Simulated frames and recordings both pass through here."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import mean_power, pinned
from otsm_torch._compute.antennas import as_rows, by_antenna, pooled
from otsm_torch.errors import InputError
from otsm_torch.link.pulse import PULSE_REACH, Pulse
from otsm_torch.settings import FrameFormat

SLACK = 8  # symbols that the pilots may move a frame's start by
LEAD = 3 * SLACK + PULSE_REACH  # symbols before and after a frame that the front end reads


@pinned
class SymbolSampler(nn.Module):
    """The matched filter, sampled at the instant that gathers most of the pilots' energy on the taps 0 to l_max.

    It sees only the samples and the frame format. A frame with fewer than two pilots is sampled where it is due.
    Several antennas are sampled at one instant.

    Args:
        frame: The frame format.
        oversampling: The samples a symbol.

    Example:
        >>> from otsm_torch.link import Framer
        >>> frame = FrameFormat()
        >>> sent = Framer(frame)(torch.randn(1, 64, 55, dtype=torch.complex64))
        >>> SymbolSampler(frame)(Pulse(2)(nn.functional.pad(sent, (36, 36)))).shape
        torch.Size([1, 4101])
    """

    def __init__(self, frame: FrameFormat, oversampling: int = 2) -> None:
        super().__init__()
        self.frame, self.pulse = frame, Pulse(oversampling)

    def forward(self, samples: Tensor) -> Tensor:
        """`[batch, time]`, with 36 symbols before the frame and at least as many after, to `[batch, frame.samples]`."""
        frame, needed = self.frame, (self.frame.samples + 2 * LEAD) * self.pulse.oversampling
        if not frame.has_leading_axes(samples.shape) or samples.shape[-1] < needed:
            raise InputError(
                f"The front end takes samples of shape [{frame.leading_axes}, {needed} or more], not "
                f"{list(samples.shape)}. Give it {LEAD} symbols on either side of the frame."
            )
        filtered = self.pulse.matched(as_rows(samples, frame.rx_antennas))
        return by_antenna(self.symbols(filtered, self.instant(filtered)), frame.rx_antennas)

    @torch.no_grad()
    def instant(self, filtered: Tensor) -> Tensor:
        """From the matched filter's output: by how many samples the frame is late, `[batch]`."""
        frame, step, device = self.frame, self.pulse.oversampling, filtered.device
        if not frame.has_pilot or frame.sequency_bins < 2:
            return torch.zeros(len(filtered), dtype=torch.long, device=device)
        mean = filtered[:, PULSE_REACH * step : (frame.samples + 2 * LEAD - PULSE_REACH) * step].mean(1)
        first, span = LEAD + frame.prefix_samples + frame.pilot_row - SLACK, 2 * SLACK + frame.max_delay
        rows = filtered[:, first * step :].unfold(1, span * step + 1, frame.delay_bins * step)
        rows = rows[:, : frame.sequency_bins] - mean[:, None, None]
        # A compressed pilot is no stronger than the data, but only its echoes carry over from block to block.
        return self.best_instant((rows[:, 1:] * rows[:, :-1].conj()).sum(1).abs(), rows)

    def best_instant(self, echoes: Tensor, samples: Tensor) -> Tensor:
        """From the channel's power at each sample, from 8 symbols before the first tap to 8 after the last.

        Each antenna's counts over the power of the `samples` that it was measured in.
        """
        frame, step, device = self.frame, self.pulse.oversampling, echoes.device
        if frame.rx_antennas > 1:
            echoes = pooled(echoes / mean_power(samples).clamp_min(1e-30)[:, None], frame.rx_antennas)
        # A slight bow in the weights centres a channel that is shorter than the window.
        weights = 1 - 0.1 * torch.linspace(-1, 1, frame.max_delay + 1, dtype=echoes.dtype, device=device).square()
        return (echoes.unfold(1, frame.max_delay * step + 1, 1)[..., ::step] @ weights).argmax(1) - SLACK * step

    def symbols(self, filtered: Tensor, instant: Tensor, extra: int = 0) -> Tensor:
        """The frame at that instant, with `extra` symbols on either side."""
        times = torch.arange(LEAD - extra, LEAD + self.frame.samples + extra, device=filtered.device)
        return filtered.gather(1, times * self.pulse.oversampling + instant[:, None])
