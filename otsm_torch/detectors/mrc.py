"""The rake detector with maximal ratio combining (Thaj and Viterbo, IEEE TVT 2020)."""

import torch
from torch import Tensor

from otsm_torch._compute import mean_power, pinned, power
from otsm_torch.detectors.banded import BandedChannel
from otsm_torch.detectors.mfgs import Mfgs
from otsm_torch.detectors.single_tap import SingleTap


@pinned
class Mrc(Mfgs):
    """Row by row: combines a data row's echoes, decides its N symbols, and cancels them from the rows that follow.

    Row d is x_d + sum_l conj(g_ld) e_(d+l) / sum_l |g_ld|^2, for the residual e. It differs from `Mfgs` in deciding
    after each row, not each sweep. It starts from the single-tap estimate, and stops when the residual does not fall.

    Args:
        frame: The frame format, of OTSM or OTFS.
        rounds: The most sweeps.
        relaxation: The share of each decision that is mixed back in. None means 1 up to 16-QAM, and else 0.25.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.evaluation import evaluate
        >>> frame = FrameFormat(64, 14, waveform="otfs")
        >>> evaluate([Mrc(frame)], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    waveforms = ("otsm", "otfs")
    combines_antennas = True

    def estimate(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        energy = power(channel.taps).sum(1).clamp_min(1e-20)
        data = self.waveform(self.qam.decide(SingleTap.estimate(self, samples, channel, noise_variance)[0]))
        # With the data rows first, each step reads whole slices: [D, batch, antennas, N, lags].
        taps = channel.taps.unflatten(1, (channel.antennas, -1)).permute(4, 0, 1, 3, 2).contiguous()
        rake = (taps.conj() / energy.permute(2, 0, 1)[:, :, None, :, None]).resolve_conj()
        rows, error = list(data.unbind(-1)), (samples - channel(data)).unflatten(1, (channel.antennas, -1))
        best, lowest = torch.zeros_like(data), torch.full_like(noise_variance, torch.inf)
        falling = torch.ones_like(lowest, dtype=torch.bool)
        for _ in range(self.rounds):
            estimates = []
            for d, old in enumerate(rows):
                echoes = error[..., d : d + taps.shape[-1]]
                combined = old + (rake[d] * echoes).sum((1, 3))
                estimates.append(self.waveform.demodulate(combined[..., None]))
                decided = self.waveform(self.qam.decide(estimates[-1]))[..., 0]
                rows[d] = torch.lerp(combined, decided, self.relaxation + 0j)
                echoes -= taps[d] * (rows[d] - old)[:, None, :, None]
            # The sweep that fails to lower the residual still combines the best decisions, so it counts.
            best = torch.where(falling[:, None, None], torch.cat(estimates, -1), best)
            falling, lowest = falling & (mean_power(error) < lowest), mean_power(error)
            if not falling.any():
                break
        return best, self._variance(best, energy, noise_variance)
