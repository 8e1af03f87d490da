"""The part of a mixer's imbalance that changes with frequency."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from otsm_torch._compute import band_response, delayed_band, from_band, per_frame, pinned, power, to_band
from otsm_torch._compute.spectral import mirrored
from otsm_torch.errors import plain
from otsm_torch.settings.scenario import check_branch_filter

_RIDGE = 1e-6  # caps the inverse of a filter that has a null


def branch_taps(i_taps: Sequence[float], q_taps: Sequence[float]) -> Tensor:
    """Both filters, `[2, taps]`, with the largest tap of I in the middle. A lone filter has its own largest there."""
    given = [torch.tensor(taps, dtype=torch.float64) for taps in (i_taps, q_taps)]
    origin = next((int(taps.abs().argmax()) for taps in given if len(taps)), 0)
    reach = max(origin, *(len(taps) - 1 - origin for taps in given))
    both = torch.zeros(2, 2 * reach + 1, dtype=torch.float64)
    both[:, reach] = 1
    for row, taps in zip(both, given):
        if len(taps):
            row[:] = nn.functional.pad(taps, (reach - origin, reach + origin + 1 - len(taps)))
    return both


@pinned
class BranchFilters(nn.Module):
    """Filters I and Q each with its own real taps, and delays Q by any part of a sample.

    The two filters start at the same lag, and the delay of the largest tap of I is taken off both. The input counts
    as one period, so leave silence at its ends.

    Args:
        skew: The delay of Q after I, in samples.
        i_taps: Of the I branch. None means no filter.
        q_taps: Of the Q branch.

    Example:
        >>> BranchFilters(skew=1.0)(torch.tensor([[0, 1 + 1j, 0, 0]])).abs().round()
        tensor([[0., 1., 1., 0.]])
    """

    def __init__(self, skew: float = 0.0, i_taps: Sequence[float] = (), q_taps: Sequence[float] = ()) -> None:
        super().__init__()
        check_branch_filter("i_taps", i_taps)
        check_branch_filter("q_taps", q_taps)
        self.skew, self.i_taps, self.q_taps = skew, plain(i_taps), plain(q_taps)

    def forward(self, samples: Tensor, skew: Tensor | float | None = None, taps: Tensor | None = None) -> Tensor:
        """`[batch, time]` to the same. A `skew`, a number or `[batch]`, overrules the module's own.

        So do `taps`, real `[batch, 2, lags]` with lag 0 in the middle.
        """
        return self._on_samples(samples, skew, taps, inverse=False)

    def undo(self, samples: Tensor, skew: Tensor | float | None = None, taps: Tensor | None = None) -> Tensor:
        """The inverse of `forward`."""
        return self._on_samples(samples, skew, taps, inverse=True)

    def _on_samples(self, samples: Tensor, skew: Tensor | float | None, taps: Tensor | None, inverse: bool) -> Tensor:
        taps = branch_taps(self.i_taps, self.q_taps) if taps is None else taps
        length, skew = samples.shape[-1], per_frame(self.skew if skew is None else skew, samples)[..., 0]
        band = through_branches(to_band(samples), length, skew, taps.to(samples.real), inverse=inverse)
        return from_band(band, length)


def through_branches(
    band: Tensor, length: int, skew: Tensor, taps: Tensor, rotation: Tensor | None = None, inverse: bool = False
) -> Tensor:
    """`BranchFilters` on the band of `length` samples. With a `rotation`, `[batch, 1]`, Q is Im(rotation s)."""
    half = band.new_tensor(0.5)
    weight, image = half if rotation is None else rotation / 2, mirrored(band).resolve_conj()
    in_phase, quadrature = (band + image).mul_(half), (weight * band).addcmul_(-weight.conj(), image)
    if taps.shape[-1] > 1 or (taps != 1).any():
        responses = band_response(taps, length, band.shape[-1] // 2)
        responses = responses.conj() / (power(responses) + _RIDGE) if inverse else responses
        in_phase, quadrature = in_phase * responses[..., 0, :], quadrature * responses[..., 1, :]
    return delayed_band(quadrature, (-skew if inverse else skew) / length, onto=in_phase)
