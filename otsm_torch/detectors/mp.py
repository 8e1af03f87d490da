"""Message passing on the sparse graph of the symbols (Raviteja, Phan, Hong and Viterbo, IEEE TWC 2018)."""

import torch
from torch import Tensor

from otsm_torch._compute import pinned, power, take
from otsm_torch.detectors.banded import BandedChannel
from otsm_torch.detectors.detector import Detector
from otsm_torch.errors import check_number
from otsm_torch.frames import Otfs, Otsm
from otsm_torch.settings import FrameFormat

_EDGES_AT_ONCE = 2**18  # Frames are taken in groups of this many edges, whose messages stay in the cache.
_SURE = 0.01  # A symbol has converged when its other values are this likely.
_PATIENCE = 15  # rounds without a gain before a frame is given up. More rescues a few, and slows down low SNRs.
_NEGLIGIBLE = 1e-6  # of the channel's power, in a delay and shift that then gets no edges


@pinned
class Mp(Detector):
    """Each symbol is tied to a received bin by each delay and each Doppler or sequency shift of the channel.

    A bin tells each of its symbols the Gaussian interference of the others, and a symbol tells each of its bins the
    posterior from the others. The last round in which most symbols have converged gives the answer.

    Fractional Dopplers spread over all shifts. Only the strongest get edges; the rest are cancelled with the symbols'
    posterior means. The graph has short cycles, so with dense QAM a rare frame fails at any SNR.

    Args:
        frame: The frame format, of OTSM or OTFS.
        rounds: The most rounds.
        damping: The share of each new message. None means 0.6 for 4-QAM, and else 0.3.
        edges: The most edges of each symbol, for each antenna.

    Example:
        >>> from otsm_torch.evaluation import evaluate
        >>> frame = FrameFormat(64, 14, waveform="otfs")
        >>> evaluate([Mp(frame)], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    waveform: Otsm | Otfs
    reliable_qam = 4
    waveforms = ("otsm", "otfs")
    combines_antennas = True

    def __init__(self, frame: FrameFormat, rounds: int = 60, damping: float | None = None, edges: int = 24) -> None:
        super().__init__(frame)
        check_number("rounds", rounds, 1, 1000, whole=True)
        damping = (0.6 if frame.qam <= 4 else 0.3) if damping is None else damping
        check_number("damping", damping, 0.01, 1)
        check_number("edges", edges, 1, 1024, whole=True)
        self.rounds, self.damping, self.edges = rounds, damping, edges

    def estimate(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        edges = self.edges * channel.antennas
        size = max(1, _EDGES_AT_ONCE // (edges * self.frame.sequency_bins * self.frame.data_rows))
        groups = (slice(start, start + size) for start in range(0, len(samples), size))
        estimates, variances = zip(*(self._pass(samples[k], take(channel, k), noise_variance[k]) for k in groups))
        return torch.cat(estimates), torch.cat(variances)

    def _graph(self, channel: BandedChannel) -> tuple[Tensor, Tensor, Tensor]:
        """Each edge's gain, [batch, edges, 1, D], and its bin, [batch, edges N D]. Also the power with no edge."""
        (_, taps, blocks, rows), lags = channel.taps.shape, channel.lags
        spread = (self.waveform.demodulate(channel.taps) / blocks**0.5).flatten(1, 2)
        strength = power(spread).mean(2)
        kept, strongest = strength.topk(min(self.edges * channel.antennas, taps * blocks))
        needed = max(1, int((kept > _NEGLIGIBLE * kept.sum(1, keepdim=True)).sum(1).max()))
        kept, strongest = kept[:, :needed], strongest[:, :needed, None, None]
        antenna, lag, shift = strongest // (lags * blocks), strongest // blocks % lags, strongest % blocks
        block, row = (torch.arange(count, device=spread.device) for count in (blocks, rows))
        reached = antenna * blocks + self.waveform.product_bin(block[:, None], shift, blocks)
        gains = spread.gather(1, strongest[..., 0].expand(-1, -1, rows))[:, :, None]
        weak_power = (strength.sum(1) - kept.sum(1)).clamp_min(0) / channel.antennas
        return gains, (reached * (rows + lags - 1) + row + lag).flatten(1), weak_power

    def _pass(self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        gains, bins, weak_power = self._graph(channel)
        strengths, shape = power(gains), (*gains.shape[:2], *channel.taps.shape[2:])

        def at_bins(values: Tensor) -> Tensor:
            return values.new_zeros(len(values), samples[0].numel()).scatter_add(1, bins, values.flatten(1))

        def at_edges(values: Tensor) -> Tensor:
            return values.flatten(1).gather(1, bins).view(shape)

        mean, variance = samples.new_zeros(shape), samples.real.new_ones(shape)
        symbols, symbol_variance = mean[:, 0], variance[:, 0]
        best, best_variance, most = symbols, symbol_variance, torch.full_like(noise_variance, -1)
        waited = torch.zeros_like(most)
        for _ in range(self.rounds):
            # All that the posterior means explain is taken off, and each edge's own message then put in their place.
            error = (samples - channel(self.waveform(symbols))).unflatten(1, (channel.antennas, -1))
            residual = self.waveform.demodulate(error).flatten(1) + at_bins(gains * (symbols[:, None] - mean))
            noise, own = (noise_variance + weak_power * symbol_variance.mean((1, 2)))[:, None], strengths * variance
            weight = 1 / ((at_edges(at_bins(own)) - own).clamp_min(0) + noise[..., None, None]).clamp_min(1e-9)
            score, information = (gains.conj() * at_edges(residual) + strengths * mean) * weight, strengths * weight
            total_score, total = score.sum(1), information.sum(1).clamp_min(1e-12)
            estimates = total_score / total
            posterior = self.qam.moments(estimates, 1 / total)
            converged = (posterior[1] < _SURE * (2 * self.qam.unit) ** 2).to(most).mean((1, 2))
            going = (most < 1) & (waited < _PATIENCE)
            gained, better = going & (converged > most), (going & (converged >= most))[:, None, None]
            most, waited = torch.where(gained, converged, most), (waited + 1) * ~gained
            best, best_variance = torch.where(better, estimates, best), torch.where(better, 1 / total, best_variance)
            if ((most == 1) | (waited >= _PATIENCE)).all():
                break
            others = 1 / (total[:, None] - information).clamp_min(1e-6 * total[:, None])
            mean, variance = self._damped(
                mean, variance, *self.qam.moments((total_score[:, None] - score) * others, others)
            )
            symbols, symbol_variance = self._damped(symbols, symbol_variance, *posterior)
        return best, best_variance

    def _damped(self, mean: Tensor, variance: Tensor, new_mean: Tensor, new_variance: Tensor) -> tuple[Tensor, Tensor]:
        """The moments of the mixture of the old and the new probabilities."""
        share, change = self.damping, new_mean - mean
        return mean + share * change, variance.lerp(new_variance, share) + share * (1 - share) * power(change)
