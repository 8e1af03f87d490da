"""The chain that a user would assemble from Sionna and torch."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from sionna.phy.channel import ApplyTimeChannel
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder, LDPCBPDecoder
from torch import Tensor

from benchmarks.timing import Job, Work, tuned
from otsm_torch import ChannelModel, FrameFormat
from otsm_torch.coding import Ldpc, Modem
from otsm_torch.detectors import BandedChannel
from otsm_torch.link import Frames, FrameSource

FRAME, EBN0_DB = FrameFormat(), 12


def decoder_5g(message_bits: int, codeword_bits: int) -> Callable[[Tensor], Tensor]:
    """From our LLRs to message bits, by Sionna's default: 20 flooding sum-product iterations."""
    decoder = LDPC5GDecoder(LDPC5GEncoder(message_bits, codeword_bits))
    return lambda llrs: decoder(-llrs)


class Peer:
    """It gets its taps and its transmit signal ready-made, and has no impairments to simulate."""

    def __init__(self, frame: FrameFormat) -> None:
        self.frame, self.modem = frame, Modem(frame)
        self._channel = ApplyTimeChannel(frame.samples, frame.max_delay + 1)
        checks = Ldpc(frame.code_rate).parity_checks().numpy().astype(np.float32)
        self._decoder = LDPCBPDecoder(checks, num_iter=20, cn_update="boxplus-phi", hard_out=True)

    def layout(self, taps: Tensor) -> Tensor:
        """Taps [batch, lags, time] as Sionna wants them."""
        return torch.nn.functional.pad(taps, (0, self.frame.max_delay)).mT[:, None, None, None, None].contiguous()

    def channel(self, sent: Tensor, taps: Tensor, noise_variance: float) -> Tensor:
        return self._channel(sent[:, None, None], taps, noise_variance)[:, 0, 0, : self.frame.samples]

    def lmmse(self, samples: Tensor, channel: BandedChannel, noise_variance: float) -> Tensor:
        """A dense Cholesky solve for each block. Its LLRs take the channel's mean gain, to spare it an inverse."""
        batch, lags, blocks, rows = channel.taps.shape
        dense = samples.new_zeros(batch, blocks, rows + lags - 1, rows)
        for lag in range(lags):
            dense.diagonal(-lag, 2, 3).copy_(channel.taps[:, lag])
        gram = dense.mH @ dense
        gain = gram.diagonal(dim1=2, dim2=3).real.mean((1, 2), keepdim=True)
        gram.diagonal(dim1=2, dim2=3).add_(noise_variance)
        data = torch.cholesky_solve(dense.mH @ samples[..., None], torch.linalg.cholesky(gram))[..., 0]
        return self.modem.qam.llrs(self.modem.framer.waveform.demodulate(data), noise_variance / gain)

    def decode(self, llrs: Tensor) -> Tensor:
        """Message bits from LLRs [words, 672]."""
        return self._decoder(-llrs)[:, : self.frame.message_bits]

    def chain(self, sent: Tensor, taps: Tensor, channel: BandedChannel, message: Tensor, noise_variance: float) -> int:
        """Returns the bit errors."""
        frame = self.frame
        observed = channel.observed(self.channel(sent, taps, noise_variance), frame, frame.prefix_samples)
        llrs = self.modem.interleaver.undo(self.lmmse(observed, channel, noise_variance))
        bits = self.decode(llrs[:, : self.modem.coded_bits].reshape(len(sent) * frame.codewords, -1))
        return int((bits != message.flatten(0, 1)).sum())


def ideal_frames(batch: int) -> tuple[Frames, BandedChannel, Tensor, Tensor, Tensor]:
    """Frames of scenario 0, with their channel, its observed samples, its taps and what was sent."""
    ideal = FrameSource(FRAME, ChannelModel(), 0)
    frames = ideal.draw(batch, EBN0_DB)
    taps, sent = ideal.link.channel.taps(frames.state.paths, FRAME.samples), ideal.modem.framer.assemble(frames.data)
    channel = BandedChannel.from_time(taps, FRAME, FRAME.prefix_samples)
    return frames, channel, channel.observed(frames.received, FRAME, FRAME.prefix_samples), taps, sent


def peer_job(kind: str) -> Job:
    """Its "channel", its "lmmse" or its whole "chain", at its best batch size."""
    peer, noise_variance = Peer(FRAME), FRAME.noise_variance(EBN0_DB)

    def work(batch: int) -> Work:
        frames, channel, observed, taps, sent = ideal_frames(batch)
        parts: dict[str, Work] = {
            "channel": partial(peer.channel, sent, peer.layout(taps), noise_variance),
            "lmmse": partial(peer.lmmse, observed, channel, noise_variance),
            "chain": partial(peer.chain, sent, peer.layout(taps), channel, frames.message, noise_variance),
        }
        return parts[kind]

    return tuned(work, (2, 8, 32))
