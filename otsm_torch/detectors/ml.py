"""Exact maximum likelihood, equation (47), by a search over every frame that could have been sent."""

import torch
from torch import Tensor

from otsm_torch._compute import pinned
from otsm_torch.detectors.banded import BandedChannel
from otsm_torch.detectors.detector import Detector
from otsm_torch.errors import InputError
from otsm_torch.frames.qam import MAX_LLR
from otsm_torch.settings import FrameFormat

MAX_ML_BITS = 16
_COSTS_AT_ONCE = 2**22


def all_bit_patterns(bits: int, most: int = MAX_ML_BITS) -> Tensor:
    """[2^bits, bits] of uint8."""
    if bits > most:
        raise InputError(
            f"An exhaustive search over 2^{bits} frames is over the limit of 2^{most}. "
            "Use near_ml, or a small frame such as that of experiment=ml_small."
        )
    return ((torch.arange(2**bits)[:, None] >> torch.arange(bits)) & 1).to(torch.uint8)


def max_log_llrs(costs: Tensor) -> Tensor:
    """From -log likelihoods [batch, 2^bits] in the order of `all_bit_patterns`. The signs give the best frame."""
    llrs = []
    while costs.shape[1] > 1:
        halves = costs.unflatten(1, (2, -1))
        llrs.append(halves.amin(2).diff()[:, 0])
        costs = halves.amin(1)
    return torch.stack(llrs[::-1], 1).clamp(-MAX_LLR, MAX_LLR)


@pinned
class Ml(Detector):
    """Minimises |r - G s - G' conj(s)|^2, where G' is the `image` channel, if there is one.

    The search is exhaustive, so a frame may have at most 16 bits.

    Example:
        >>> from otsm_torch.evaluation import evaluate
        >>> tiny = FrameFormat(3, 2, max_delay=1, guard_rows=1, prefix=0, pilot=False, code_rate="none")
        >>> evaluate([Ml(tiny)], scenario=0, ebn0_db=60, frames=8).rows()[0]["ber"]
        0.0
    """

    knows = "csi_image_dc"
    combines_antennas = True

    def __init__(self, frame: FrameFormat) -> None:
        super().__init__(frame)
        self._patterns = all_bit_patterns(frame.frame_bits)
        units = torch.eye(2 * frame.sequency_bins * frame.data_rows, dtype=torch.float64).unflatten(
            1, (frame.sequency_bins, -1, 2)
        )
        self._basis = self.waveform(torch.view_as_complex(units))

    def forward(
        self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor, image: BandedChannel | None = None
    ) -> Tensor:
        symbols = self.qam(self._patterns.to(samples.device), torch.complex128)
        basis, candidates = self._basis.to(samples)[None], torch.view_as_real(symbols).flatten(1).to(noise_variance)
        columns = channel(basis) if image is None else channel(basis) + image(basis.conj())
        model = torch.view_as_real(columns).flatten(2)
        target = torch.view_as_real(samples).flatten(1)[:, None]
        count = max(1, _COSTS_AT_ONCE // (len(candidates) * model.shape[-1]))
        costs = [(candidates @ m - t).square().sum(-1) for m, t in zip(model.split(count), target.split(count))]
        return max_log_llrs(torch.cat(costs) / noise_variance[:, None])
