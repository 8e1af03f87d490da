"""The steps that the learned models of a transmitter's distortion share. Signals are `[batch, time]`."""

from collections.abc import Iterable

import torch
from torch import Tensor

from otsm_torch._compute import delayed


def delayed_copies(samples: Tensor, lags: Iterable[int]) -> Tensor:
    """`[batch, time, lags]`."""
    return torch.stack([delayed(samples, lag) for lag in lags], 2)


def image_of(samples: Tensor, taps: Tensor, lags: Iterable[int]) -> Tensor:
    """What an IQ imbalance that depends on frequency adds: a filter on the conjugate."""
    conjugate = samples.conj().resolve_conj()
    return sum((tap * delayed(conjugate, lag) for tap, lag in zip(taps, lags)), samples.new_zeros(()))


def without_linear_part(added: Tensor, copies: Tensor, energy: Tensor) -> Tensor:
    """Less its projection on delayed copies of the input, each of this energy, `[batch]`.

    A linear filter belongs to the channel. A model that could change it would drift against the taps.
    """
    gains = (added[..., None] * copies.conj()).sum(1, keepdim=True) / energy.clamp_min(1e-9)[:, None, None]
    return added - (gains * copies).sum(2)
