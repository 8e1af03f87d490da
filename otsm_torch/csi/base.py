"""The channel state information (CSI) of either link."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from otsm_torch.channels import Paths
from otsm_torch.link import Link, LinkState


@dataclass(frozen=True)
class OracleCsi:
    """The link up to the receiver's antenna, for a receiver that undoes its own hardware."""

    taps: Tensor  # from the frame's samples, [batch, lags, time]
    first_lag: int
    reach: int
    nonlinear_power: Tensor  # what the Tx image and the distortion add while the data are unknown, [batch]
    noise_variance: Tensor  # with the converters' quantisation, [batch]


class Csi(ABC):
    """The whole link as the detectors see it: received = G s + G' conj(s) + DC + noise."""

    first_lag: int  # of the taps
    reach: int  # the guard rows that keep the blocks apart

    @abstractmethod
    def __init__(self, link: Link, state: LinkState, paths: Paths, *, joins_blocks: bool = False) -> None:
        """With these paths in place of the true ones, for a detector that may solve the blocks together."""

    @abstractmethod
    def direct(self) -> Tensor:
        """G, as taps `[batch, lags, time]`."""

    @abstractmethod
    def image(self) -> Tensor:
        """G', in the same form."""

    @abstractmethod
    def data_part(self, samples: Tensor, direct: Tensor, image: Tensor | None = None) -> Tensor:
        """The samples without the pilots. With an `image`, without the DC terms too."""

    @abstractmethod
    def noise_variance(self, *, image_and_dc: bool) -> Tensor:
        """The power of all that the model leaves out, with or without the image and the DC terms, `[batch]`."""

    @staticmethod
    @abstractmethod
    def for_oracle(link: Link, state: LinkState) -> OracleCsi:
        """With the true paths."""
