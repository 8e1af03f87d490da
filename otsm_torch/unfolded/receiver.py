"""The unfolded receiver's iteration: estimate the link, detect, decode, and feed the result back."""

import copy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from otsm_torch._compute import pinned, take
from otsm_torch._compute.antennas import for_each_antenna
from otsm_torch._compute.cores import spare_threads
from otsm_torch._compute.rotating import rotated
from otsm_torch.errors import InputError
from otsm_torch.estimators.lasting import LastingImpairments
from otsm_torch.estimators.sounding import check_has_pilots
from otsm_torch.frames import Modem
from otsm_torch.impairments.deconvolution import deconvolved
from otsm_torch.impairments.timing_offset import lagrange_taps
from otsm_torch.receivers import Analysis, OperatingRange, Receiver, Reception
from otsm_torch.receivers.receiver import check_samples
from otsm_torch.receivers.turbo import EXTRA_ROUNDS, Turbo, known_where
from otsm_torch.settings import FrameFormat
from otsm_torch.unfolded.channel import ChannelStep
from otsm_torch.unfolded.detection import Detection
from otsm_torch.unfolded.doppler import shortest_period
from otsm_torch.unfolded.feedback import Detected, FeedbackStep
from otsm_torch.unfolded.networks import Networks
from otsm_torch.unfolded.receiver_hardware import NoiseStep, PhaseStep, RxMixerStep
from otsm_torch.unfolded.reporting import measured
from otsm_torch.unfolded.start import first_state
from otsm_torch.unfolded.state import Feedback, State
from otsm_torch.unfolded.timing import TimingStep
from otsm_torch.unfolded.transmitter import TransmitterStep, driven

FIRST_PASSES = 3  # through the estimators, before the first detection. Later iterations make one each.
_AT_ONCE = 2**19 + 2**10  # samples: 128 frames of the default size
_SETTLING_ROUNDS = 6  # before the impairments are read off
_TRACKED_CYCLES = 0.25  # a frame, past its `max_doppler`: the phase step follows so much of a carrier offset
_TIMING_RIDGE = 1e-4  # Half a sample of offset puts a null at the band's edge.


class UnfoldedSteps(nn.Module):
    """All that is learned. It knows no frame, so one set of weights serves them all.

    Attributes:
        estimators: Each takes the `State` and the `Framer`, and returns a better state. They run in this order.

    Example:
        >>> sum(values.numel() for values in UnfoldedSteps().parameters()) < 30_000
        True
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        networks = Networks(width)
        kinds = ChannelStep, PhaseStep, NoiseStep, TransmitterStep, RxMixerStep, TimingStep
        self.estimators = nn.ModuleList(kind(networks) for kind in kinds)
        self.detection, self.feedback = Detection(networks), FeedbackStep(networks)


class _LearnedTurbo(Turbo[State]):
    def __init__(self, modem: Modem, feedback: FeedbackStep, **schedule: Any) -> None:
        super().__init__(modem, **schedule, at_once=_AT_ONCE)
        self._feedback = feedback

    def belief(self, done: Detected) -> Feedback:  # type: ignore[override]
        return self._feedback(done, self.modem)


@pinned
class UnfoldedReceiver(Receiver):
    """Estimates the channel and the hardware from the pilots and the soft data, with the decoder in the loop.

    It takes any frame with pilots, and reads only the `Framer` of it. Gradients reach its weights, the samples and the
    frame, but do not pass the decoder.

    Args:
        frame: The frame format.
        steps: The trained networks. Without them, each step follows its classical rule.
        rounds: The iterations that a frame may have without making progress.
        extra_rounds: The most iterations more, while a frame makes progress.
        calibration: What fine-tuning has learned of two radios. Its Rx part acts in `from_recording`.
        give_up_below: A coded frame is given up once further iterations are expected to decode less than this share of
            its codewords. It needs `extra_rounds`. This receiver cannot tell noise from its model's error, so
            0.015 costs it 0.3 dB.

    Example:
        >>> from otsm_torch import ChannelModel
        >>> from otsm_torch.link import FrameSource
        >>> frame = FrameFormat(layout="superimposed")
        >>> frames = FrameSource(frame, ChannelModel(), scenario=4).draw(2, ebn0_db=12)
        >>> torch.equal(UnfoldedReceiver(frame)(frames.received).bits, frames.message)
        True
    """

    takes_any_frame = combines_antennas = True

    def __init__(
        self,
        frame: FrameFormat,
        steps: UnfoldedSteps | None = None,
        rounds: int = 8,
        extra_rounds: int = EXTRA_ROUNDS,
        calibration: LastingImpairments | None = None,
        give_up_below: float = 0.0,
    ) -> None:
        super().__init__(frame)
        check_has_pilots(frame)
        self.steps = UnfoldedSteps().eval() if steps is None else steps
        if not (calibration is None or type(calibration) is LastingImpairments):
            raise InputError("unfolded takes no file of otsm calibrate. Fine-tune it, with experiment=fine_tune.")
        self.calibration = calibration
        self._receiver_arguments = {"rounds": rounds, "extra_rounds": extra_rounds, "give_up_below": give_up_below}
        self.turbo = _LearnedTurbo(self.modem, self.steps.feedback, **self._receiver_arguments)
        shift_cycles = 0.5 * frame.delay_bins / shortest_period(frame)
        if frame.max_doppler is not None:
            shift_cycles = min(shift_cycles, (frame.max_doppler + _TRACKED_CYCLES) / frame.sequency_bins)
        self.operating_range = OperatingRange(shift_cycles, needs_proper_points=True)

    def forward(self, samples: Tensor) -> Reception:
        """Iterate until each frame has decoded, or is given up."""

        def begin(piece: slice) -> tuple[State, Feedback]:
            state = self.begin(samples[piece])
            return state, self.first_belief(state)

        check_samples(self.frame, samples)
        budget = torch.full(
            samples.shape[:1], max(self.turbo.rounds, self.iteration_budget), dtype=torch.float32, device=samples.device
        )
        wants_gradient = torch.is_grad_enabled() and (self.steps.training or samples.requires_grad)
        with torch.set_grad_enabled(wants_gradient), spare_threads(samples.numel()):
            return self.turbo.run(begin, self.iterate, budget).reception  # type: ignore[arg-type]

    def with_budget(self, iterations: float) -> Self:
        other = copy.copy(self)
        other.iteration_budget = iterations
        return other

    def with_settings(self, frame: FrameFormat | None = None, **settings: Any) -> Self:
        arguments: dict[str, Any] = {"steps": self.steps, "calibration": self.calibration} | self._receiver_arguments
        return type(self)(frame or self.frame, **arguments | settings).to(self.modem.filler.device)

    def from_recording(self, recording: Tensor, oversampling: int) -> Tensor:
        if radios := self.calibration and self.calibration.for_rate(oversampling):
            rows = radios.front_end(recording.flatten(0, -2), self.frame.mean_power**0.5)
            recording = rows.view(recording.shape)
        return super().from_recording(recording, oversampling)

    def begin(self, samples: Tensor) -> State:
        """The state that the first iteration starts from. It has a row for each antenna."""
        return first_state(self.normalise(samples)[0].to(torch.complex64), self.modem.framer)

    def first_belief(self, state: State) -> Feedback:
        """That nothing is known of the data, with a row for each frame."""
        return take(state.belief, slice(None, None, self.frame.rx_antennas))

    def estimated(self, state: State, belief: Feedback, passes: int) -> State:
        """The state after so many passes through the estimators, with this belief about the data."""
        known = {"belief": belief, "sent": self._sent(belief)}
        state = state.updated(**for_each_antenna(known, self.frame.rx_antennas))
        for _ in range(passes):
            state = self._explained(state)
            for estimator in self.steps.estimators:
                state = estimator(state, self.modem.framer)
            state = state.updated(passes=state.passes + 1)
        return state

    def iterate(self, state: State, belief: Feedback, index: int) -> tuple[State, Detected]:
        """One iteration, from a belief about the data. `turbo.belief` makes the next one from its result."""
        state = self.estimated(state, belief, 1 if index else FIRST_PASSES)
        modem, summary = self.modem, state.joint_summary(self.frame.rx_antennas)
        symbols, variance = self.steps.detection(state, belief, summary, modem)
        llrs = modem.qam.llrs(symbols, variance).nan_to_num(0.0)  # A fit that has diverged knows nothing.
        decoded = modem.decode(llrs.detach())
        return state, Detected(symbols, variance, belief.variance, llrs, decoded, summary, belief.mean)

    @torch.no_grad()
    def hardware_analysis(self, samples: Tensor, reception: Reception | None = None) -> Analysis:
        """Fit the link to the decoded data. With a `reception` of these samples, they are not decoded again."""
        reception, place = reception or self(samples), self.modem.framer.symbol_map
        if self.calibration is not None:
            return self.with_settings(calibration=None).hardware_analysis(samples, reception)
        decoded = reception.passed.all(1)
        sent = place.pick(self.modem.message_symbols(reception.bits))
        state = self.begin(samples)
        belief = self.first_belief(state)
        for index in range(_SETTLING_ROUNDS):
            state, done = self.iterate(state, belief, index)
            belief = self.turbo.belief(done)
            known = known_where(decoded, sent, belief)
            belief = replace(belief, mean=known.mean, variance=known.variance)
        found = measured(state, self.frame, self.normalise(samples)[1].float())
        decisions = torch.where(decoded[:, None, None], sent, self.modem.qam.decide(done.symbols))
        symbols = place.place(done.symbols), place.place(decisions)
        signals = {"compensated": state.signal, "phase_rad": state.phase_rad, "sinr_db": found.snr_db}
        return Analysis.of_rows(self.frame.rx_antennas, *symbols, estimates=found, measured=found, **signals)

    def estimate_impairments(self, samples: Tensor) -> dict[str, Tensor]:
        return dict(vars(self.hardware_analysis(samples).estimates))

    def _sent(self, belief: Feedback) -> Tensor:
        """The pilot plus the data's mean, with what is known beforehand of the transmitter."""
        framer, radios = self.modem.framer, self.calibration
        sent = framer(framer.symbol_map.place(belief.mean))
        if radios is None:
            return sent
        mixed = sent + radios.added_by_tx_mixer(sent)
        return mixed + radios.added_by_tx_amplifier(mixed, belief.variance[:, None] * framer.data_power)

    @staticmethod
    def _explained(state: State) -> State:
        """Undo the receiver's hardware, and send the belief through the transmitter and the channel."""
        front_end = state.front_end
        retimed = deconvolved(front_end.unmix(state.samples), lagrange_taps(front_end.timing), _TIMING_RIDGE)
        signal, drive = rotated(retimed, state.phase_rad, -1), driven(state)
        return state.compared(signal, state.channel(drive), drive=drive)
