"""Two small networks for a user's stages, which the link model lacks. They do nothing until they are trained."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import power
from otsm_torch.estimators.distortion import delayed_copies, image_of, without_linear_part

_WIDTH = 32
_NEAR, _FAR = 2, 8  # samples on either side that the hidden layers see, and that the linear filter sees
_MEMORY = (-1, 0, 1, 2, 3)  # the lags of the transmitter's network
_LEARNING_BOOST = 4  # on each output, so that these layers keep pace with a network that is already trained


def _layers(inputs: int, outputs: int) -> nn.Sequential:
    first, second, last = (
        nn.Linear(*shape, dtype=torch.float32) for shape in ((inputs, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, outputs))
    )
    for values in last.parameters():
        nn.init.zeros_(values)
    return nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), last)


def _windows(samples: Tensor, reach: int) -> Tensor:
    return nn.functional.pad(samples, (reach, reach)).unfold(1, 2 * reach + 1, 1)


def _pairs(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(-2)


class RxStageNet(nn.Module):
    """Undoes an Rx stage: a linear filter on I and Q, and an MLP on a few samples that gives a gain and
    an offset. It sees the samples at the link's own scale."""

    def __init__(self) -> None:
        super().__init__()
        self.filter = nn.Parameter(torch.zeros(2, 2, 2 * _FAR + 1, dtype=torch.float32))
        self.layers = _layers(3 * (2 * _NEAR + 1) + 2, 4)

    @property
    def untrained(self) -> bool:
        return not self.filter.any()

    def forward(self, samples: Tensor) -> Tensor:
        """`[batch, time]` to the same."""
        near, planes = _windows(samples, _NEAR), torch.view_as_real(samples)
        seen = torch.cat([_pairs(near.contiguous()), 2 * (near.abs() - 1), 2 * planes.abs() - 1], 2)
        gain, offset = torch.view_as_complex(_LEARNING_BOOST * self.layers(seen).unflatten(2, (2, 2))).unbind(2)
        linear = nn.functional.conv1d(planes.mT, self.filter, padding=_FAR)
        return samples + gain * samples + offset + torch.complex(*linear.unbind(1))


class TxStageNet(nn.Module):
    """Adds a Tx stage to the model: an MLP on a few samples, rotated to the phase of the present one,
    whose outputs weigh those samples. The part that a channel could explain is taken off."""

    def __init__(self) -> None:
        super().__init__()
        self.conjugate = nn.Parameter(torch.zeros(len(_MEMORY), 2, dtype=torch.float32))
        self.layers = _layers(3 * len(_MEMORY), 2 * len(_MEMORY))

    @property
    def untrained(self) -> bool:
        return not self.conjugate.any()

    def forward(self, drive: Tensor, variance: Tensor) -> Tensor:
        """What the impairment adds to the data at the amplifier, `[batch, time]`, which are known up to a variance."""
        copies = delayed_copies(drive, _MEMORY)
        sizes = (power(copies) + variance[:, None, None] + 1e-12).sqrt()
        features = torch.cat([_pairs(copies * drive.sgn().conj()[..., None]), 2 * (sizes - 1)], 2)
        gains = torch.view_as_complex(_LEARNING_BOOST * self.layers(features).unflatten(2, (-1, 2)))
        added = (gains * copies).sum(2) + image_of(drive, torch.view_as_complex(self.conjugate), _MEMORY)
        return without_linear_part(added, copies, power(drive).sum(1))
