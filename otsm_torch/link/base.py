"""What the symbol-rate link and the analogue link both do."""

from abc import ABC, abstractmethod

from torch import Tensor

from otsm_torch._compute import FrameRandom
from otsm_torch.link.state import Impairments, LinkState
from otsm_torch.settings import ChannelModel, Scenario


class BaseLink(ABC):
    """One way to simulate the hardware and the channel. `Link` holds one of each kind, and picks by the hardware.

    Signals are complex `[batch, time]`. Frames have one sample a symbol; the signals in between may have more.
    It knows one antenna: `Link` gives it several as rows of the batch.
    """

    recorded_oversampling: int  # the samples a symbol of what a practical receiver is given
    recorded_samples: int  # their number, which is also that of a frame's noise samples

    @abstractmethod
    def check(self, scenario: Scenario, channel: ChannelModel) -> None:
        """Refuse what this link cannot simulate."""

    @abstractmethod
    def added_taps(self, scenario: Scenario, channel: ChannelModel) -> tuple[int, str]:
        """By how many samples the link's filters lengthen the channel, and which filters those are."""

    @abstractmethod
    def draw_phases(self, random: FrameRandom, values: Impairments) -> list[Tensor]:
        """The phase noise of the Tx and of the Rx oscillator."""

    @abstractmethod
    def send(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> tuple[Tensor, LinkState]:
        """Frames through the whole link, and the state with all that an informed receiver needs."""

    @abstractmethod
    def radiate(self, samples: Tensor, state: LinkState, rounding: bool = True) -> Tensor:
        """Frames through the transmitter. Without `rounding`, a converter only clips."""

    @abstractmethod
    def propagate(self, samples: Tensor, state: LinkState, noise: Tensor | None = None) -> Tensor:
        """That signal through the channel, with noise that is given at unit variance."""

    @abstractmethod
    def receive(self, samples: Tensor, state: LinkState) -> Tensor:
        """That signal through the receiver's hardware, to frames."""

    @abstractmethod
    def undo_receive(self, samples: Tensor, state: LinkState) -> Tensor:
        """Received frames without the Rx mixer, the Rx oscillator and the timing offset."""

    @abstractmethod
    def recorded(self, samples: Tensor, state: LinkState) -> Tensor:
        """What `receive` records before any front end, with a converter that only clips."""

    @abstractmethod
    def undo(self, recording: Tensor, state: LinkState) -> Tensor:
        """`undo_receive`, from such a recording."""

    @abstractmethod
    def arriving(self, radiated: Tensor, state: LinkState, rounding: bool = False) -> Tensor:
        """What `undo_receive` would give for this transmitted signal, without noise."""

    @abstractmethod
    def frames_in(self, recording: Tensor, state: LinkState) -> Tensor:
        """A recording at one sample a symbol, sampled at the instants at which these frames were."""

    @abstractmethod
    def rx_phase(self, state: LinkState) -> Tensor:
        """The phase that the Rx oscillator takes off: its noise and its carrier offset."""

    @abstractmethod
    def phase_noise(self, state: LinkState) -> tuple[Tensor, Tensor]:
        """That of the transmitter and of the receiver at each symbol, `[batch, frame.samples]`."""
