"""Random coded frames, sent over the link, with the truth about each."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otsm_torch._compute import FrameRandom, map_tensors, pinned, to_precision
from otsm_torch._compute.antennas import as_rows, for_each_antenna
from otsm_torch.errors import check_number
from otsm_torch.frames import Modem
from otsm_torch.impairments import Stages
from otsm_torch.impairments.stages import check_repeatable
from otsm_torch.link.analogue import RECORDED
from otsm_torch.link.link import Link
from otsm_torch.link.state import Impairments, LinkState
from otsm_torch.settings import EBN0_RANGE_DB, ChannelModel, FrameFormat, Scenario, check_batch, scenario_of


@dataclass(frozen=True)
class Frames:
    """A batch. A practical receiver is given `received` and nothing else.

    Attributes:
        received: Complex samples, `[batch, time]`, or `[batch, antennas, time]` if there are several.
        message: The information bits, `[batch, codewords, message bits]`.
        frame_bits: The coded and interleaved bits in the order of their symbols, `[batch, frame bits]`.
        data: The data samples in time, `[batch, N, D]`.
        state: The truth about the channel and the hardware.
    """

    received: Tensor
    message: Tensor
    frame_bits: Tensor
    data: Tensor
    state: LinkState

    @property
    def recording(self) -> Tensor | None:
        """On the analogue link, what the front end made `received` from: two samples a symbol, `[batch, time]`."""
        return None if self.state.capture is None else self.state.capture.recording

    @property
    def as_recorded(self) -> tuple[Tensor, int]:
        """What a practical receiver starts from on either link, and its samples a symbol."""
        return (self.received, 1) if self.recording is None else (self.recording, RECORDED)

    def in_rows(self) -> "Frames":
        """With each antenna as a frame of its own: `[batch x antennas, ...]`."""
        antennas = self.state.antennas
        sent = {name: for_each_antenna(getattr(self, name), antennas) for name in ("message", "frame_bits", "data")}
        return Frames(as_rows(self.received, antennas), state=self.state.in_rows(), **sent)


@pinned
class FrameSource:
    """Frames of one scenario. Frame number i of a seed and stream is always the same, whatever batch it comes in.

    The default stream is the one that evaluation uses. To train, take a `FrameDataset`.

    Example:
        >>> from otsm_torch import SCENARIOS
        >>> FrameSource(FrameFormat(), ChannelModel(), SCENARIOS[4]).draw(2, ebn0_db=10).received.shape
        torch.Size([2, 4101])
    """

    def __init__(
        self,
        frame: FrameFormat,
        channel: ChannelModel,
        scenario: Scenario | int | str,
        *,
        seed: int = 0,
        stream: str = "evaluation",
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
        stages: Stages | None = None,
    ) -> None:
        self.frame, self.scenario = frame, (scenario := scenario_of(scenario))
        self.seed, self.stream, self.dtype, self.device = seed, stream, dtype, device
        self.modem = Modem(frame).to(device)
        self.link = Link(frame, channel, Stages.of(stages).to(device), checks_power=not scenario.analogue)
        self._impairments = map_tensors(Impairments.of(scenario), lambda t: to_precision(t, dtype, device))
        self.link.draw_paths(FrameRandom(seed, stream, 0, 1))  # refuses a profile that does not fit the frame
        self.link.kind(scenario).check(scenario, channel)
        if self.link.stages:
            check_repeatable(self.draw(1, 10).received, self.draw(1, 10).received)

    def draw(self, count: int, ebn0_db: float, start: int = 0) -> Frames:
        """The frames `start` to `start + count`. Only the size of their noise depends on Eb/N0."""
        check_batch(count, self.frame, scenario=self.scenario)
        check_number("start", start, 0, 2**63, whole=True)
        check_number("ebn0_db", ebn0_db, *EBN0_RANGE_DB)
        impairments = map_tensors(self._impairments, lambda t: t.expand(count, *t.shape[1:]))
        noise_variance = torch.full((count,), self.frame.noise_variance(float(ebn0_db)), dtype=torch.float64)
        return self.draw_with(FrameRandom(self.seed, self.stream, start, count), impairments, noise_variance)

    def draw_with(self, random: FrameRandom, impairments: Impairments, noise_variance: Tensor) -> Frames:
        """Frames with impairments and an N0 of their own."""
        modem = self.modem
        message = modem.draw_message(random).to(self.device)
        frame_bits = modem.encode(message)
        data = modem.framer.waveform(modem.symbols(frame_bits, self.dtype))
        state = self.link.draw(random, impairments, to_precision(noise_variance, self.dtype, self.device))
        received, state = self.link.send(modem.framer.assemble(data), state, self.link.draw_noise(random, state))
        return Frames(received, message, frame_bits, data, state)
