"""The input-output relations (22) to (38), as sparse matrices.

They leave out the amplifier and the timing offset, as the paper's do, and are exact without those.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch

from otsm_torch._compute import Array, phasor, pinned, take
from otsm_torch.errors import InputError
from otsm_torch.frames.waveforms import walsh_matrix
from otsm_torch.impairments.timing_offset import REACH, lagrange_taps
from otsm_torch.link import Link, LinkState
from otsm_torch.settings import FrameFormat
from otsm_torch.settings.frame import check_one_antenna

Sparse = Any  # a scipy.sparse array
MAX_ENTRIES = 2**26


@dataclass(frozen=True)
class Relation:
    """y = direct x + conjugate conj(x) + dc_channel (tx_dc ones) + rx_dc ones + noise, in one domain.

    `ones` is the all-ones time signal in that domain. For a real Tx DC, `dc_channel` is the paper's third matrix.
    """

    frame: FrameFormat
    direct: Sparse
    conjugate: Sparse
    dc_channel: Sparse
    tx_dc_term: Array
    rx_dc_term: Array
    noise_direct: Sparse  # The noise is noise_direct w + noise_conjugate conj(w), for w in time after the prefix.
    noise_conjugate: Sparse
    noise_variance: float

    def __call__(self, x: Array, noise: Array | None = None) -> Array:
        y = self.direct @ x + self.conjugate @ x.conj() + self.tx_dc_term + self.rx_dc_term
        return y if noise is None else y + self.noise_direct @ noise + self.noise_conjugate @ noise.conj()

    def _through(self, transform: Sparse) -> "Relation":
        """In the domain that a real orthogonal transform leads to."""
        both = {n: transform @ getattr(self, n) @ transform.T for n in ("direct", "conjugate", "dc_channel")}
        left = {
            n: transform @ getattr(self, n) for n in ("tx_dc_term", "rx_dc_term", "noise_direct", "noise_conjugate")
        }
        return replace(self, **both, **left)

    def in_delay_time(self) -> "Relation":
        """(27) and (32), from the relation in time. Entry m N + n is row m of block n."""
        return self._through(_shuffle(self.frame))

    def in_delay_sequency(self) -> "Relation":
        """(28), (29) and (33), from the relation in time. Entry m N + n is X[m, n]."""
        frame = self.frame
        if self.direct.nnz * frame.sequency_bins > MAX_ENTRIES:
            raise InputError(f"The delay-sequency matrices would have over {MAX_ENTRIES} entries. Lower M or N.")
        walsh = scipy.sparse.kron(scipy.sparse.eye_array(frame.delay_bins), walsh_matrix(frame.sequency_bins).numpy())
        return self._through(walsh.tocsr() @ _shuffle(frame))

    def noise_covariance(self) -> tuple[Sparse, Sparse]:
        """E[n n^H] and E[n n^T]: the corrected (34)."""
        a, b = self.noise_direct, self.noise_conjugate
        return self.noise_variance * (a @ a.conj().T + b @ b.conj().T), self.noise_variance * (a @ b.T + b @ a.T)


def _shuffle(frame: FrameFormat) -> Sparse:
    """The transpose of the perfect shuffle P of (5)."""
    size = frame.delay_bins * frame.sequency_bins
    return scipy.sparse.eye_array(size, format="csr")[np.arange(size).reshape(frame.sequency_bins, -1).T.ravel()]


def _taps(link: Link, state: LinkState, index: int) -> tuple[Array, Array, Array]:
    """The channel through the Rx oscillator, the time that each entry reads, [lags, M N], and the oscillator."""
    if state.impairments.analogue:
        raise InputError("The input-output relations are of the paper's link. Choose a scenario from 0 to 4.")
    check_one_antenna(link.frame, "The input-output relations are of one antenna")
    one, start = take(state, slice(index, index + 1)), link.frame.prefix_samples
    rotation = phasor(-link.rx_phase(one))[0, start:].numpy(force=True)
    taps = link.channel.taps(one.paths, link.frame.samples)[0, :, start:].numpy(force=True) * rotation
    reads = np.arange(len(rotation)) - np.arange(len(taps))[:, None] - link.channel.first_lag
    return taps * ((reads >= -start) & (reads < len(rotation))), reads, rotation


@pinned
def effective_taps(link: Link, state: LinkState, index: int = 0) -> Array:
    """g_1, g_2 and g_3 of the corrected (22) to (24) for one frame of the batch, [3, lags, M N]."""
    taps, reads, _ = _taps(link, state, index)
    mixers = state.impairments.tx, state.impairments.rx
    (alpha_tx, beta_tx), (alpha_rx, beta_rx) = ([complex(part[index]) for part in mixer.iq] for mixer in mixers)
    tx_oscillator = phasor(-state.tx_phase_rad[index]).numpy(force=True)
    tx_rotation = tx_oscillator.take(reads + link.frame.prefix_samples, mode="clip")
    straight, mirrored = alpha_rx * taps, beta_rx * taps.conj()
    return np.stack(
        [
            (alpha_tx * straight + beta_tx.conjugate() * mirrored) * tx_rotation,
            (beta_tx * straight + alpha_tx.conjugate() * mirrored) * tx_rotation.conj(),
            straight + mirrored,
        ]
    )


@pinned
def io_relation(link: Link, state: LinkState, index: int = 0) -> Relation:
    """(26) and (31): from the time signal before the prefix is added to that after it is removed.

    Example:
        >>> from otsm_torch import SCENARIOS, ChannelModel
        >>> from otsm_torch.coding import FrameSource
        >>> source = FrameSource(FrameFormat(16, 8, code_rate="none"), ChannelModel(), SCENARIOS[4])
        >>> io_relation(source.link, source.draw(1, ebn0_db=10).state).in_delay_sequency().direct.shape
        (128, 128)
    """
    taps, reads, rotation = _taps(link, state, index)
    values, size = state.impairments, len(rotation)
    rows = np.broadcast_to(np.arange(size), reads.shape).ravel()
    matrices = (
        scipy.sparse.csr_array((g.ravel(), (rows, reads.ravel() % size)), shape=(size, size))
        for g in effective_taps(link, state, index)
    )
    alpha, beta = (complex(part[index]) for part in values.rx.iq)
    leak = complex(values.tx.dc[index]) * taps.sum(0)
    direct, conjugate, dc_channel = matrices
    return Relation(
        link.frame,
        direct,
        conjugate,
        dc_channel,
        alpha * leak + beta * leak.conj(),
        np.full(size, complex(values.rx.dc[index])),
        scipy.sparse.diags_array(alpha * rotation),
        scipy.sparse.diags_array(beta * rotation.conj()),
        float(state.noise_variance[index]),
    )


@pinned
def sequency_spread(taps: Array, frame: FrameFormat, row: int, lag: int) -> Array:
    """U = W diag(g) W of (29), from one of the `effective_taps`, for the received row m and the lag l."""
    walsh = walsh_matrix(frame.sequency_bins).numpy()
    return (walsh * taps[lag, row :: frame.delay_bins]) @ walsh


@pinned
def noise_autocorrelation(timing_offset: float) -> Array:
    """At lags 0 to 4, for white noise of unit variance. Theorem 1 holds only where the offset is 0."""
    taps = lagrange_taps(torch.tensor(timing_offset, dtype=torch.float64)).numpy()
    return np.correlate(taps, taps, "full")[2 * REACH :]
