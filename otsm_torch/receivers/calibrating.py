"""Calibrating a pair of radios from frames that have decoded. It needs no labels."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from otsm_torch._compute import pinned, power, take
from otsm_torch.errors import InputError, check_number
from otsm_torch.estimators import Fit
from otsm_torch.estimators.calibration import Calibration, CalibrationReport
from otsm_torch.impairments import Stages
from otsm_torch.link import FrameSource
from otsm_torch.receivers.receiver import KnownFrames, Receiver
from otsm_torch.receivers.turbo import KNOWN
from otsm_torch.settings import ChannelModel, FrameFormat, Scenario
from otsm_torch.settings.frame import check_one_antenna

if TYPE_CHECKING:
    from otsm_torch.receivers.hwic import HwicReceiver

FRAMES, LEAST_FRAMES, MAX_FRAMES = 32, 4, 256
ESN0_DB = 30.0
_HELD_OUT = 4  # Every fourth frame is left out of the fit.
_LEAST_GAIN_DB = 0.1  # on those. A calibration that gains less is left empty.
_PASSES, _ROUNDS = 3, 5  # Each pass fits the frames in so many rounds, and then the calibration.
_PRIOR_VARIANCE = 0.2**2  # of each linear weight. It only decides those that no sample reaches.
_NUDGE = 0.02  # of a weight, for its column of the Jacobian
_LEARNING_RATES = (1e-3, 2e-2)  # of Adam: for the linear weights, and for the hidden layers


def check_calibrates(frame: FrameFormat) -> None:
    check_one_antenna(frame, "A calibration describes the hardware behind one antenna")


class _Problem:
    """The residual of the frames as a function of the calibration, with all else that was fitted to them held."""

    def __init__(self, receiver: "HwicReceiver", frames: KnownFrames, calibration: Calibration) -> None:
        self.frames, self.calibration = frames, calibration
        self.receiver = receiver = receiver.with_settings(calibration=calibration)
        self.tracker = (frames.oversampling > 1 and receiver.wide_tracker) or receiver.tracker
        self.known = frames.data.real.new_full((len(frames.data),), KNOWN)
        self.fitted = torch.arange(len(frames.data), device=frames.data.device) % _HELD_OUT != _HELD_OUT - 1

    def _samples(self) -> tuple[Tensor, Tensor]:
        corrected = self.calibration.front_end(self.frames.recording, self.frames.level)
        return self.receiver.prepare(self.frames.sample(corrected))

    @torch.no_grad()
    def fit_frames(self, own_amplifier: bool, rounds: int = _ROUNDS) -> Fit:
        samples, self.peak = self._samples()
        fit = self.tracker.begin(samples, *self.tracker.guess(samples))
        return self.tracker.on_known_data(fit, self.frames.data, self.known, rounds, own_amplifier=own_amplifier)

    def signal(self, fit: Fit) -> Fit:
        """The fit on the samples as the Rx part of the calibration now leaves them."""
        samples, peak = self._samples()
        fit = fit.updated(samples=samples * (peak / self.peak)[:, None])
        return fit.updated(signal=self.tracker.model.signal(fit))

    def error(self, fit: Fit) -> Tensor:
        """Of the frames that are fitted, each over its own noise."""
        residual = self.tracker.model.residual(fit, self.frames.data, self.known)
        return (residual.error * fit.noise_variance.rsqrt()[:, None, None])[self.fitted, 1:-1]

    def held_out_db(self) -> float:
        fit = self.fit_frames(own_amplifier=True, rounds=2 * _ROUNDS)
        residual = self.tracker.model.residual(fit, self.frames.data, self.known)
        return float(10 * (residual.error_power / residual.gain)[~self.fitted].log10().mean())


@torch.no_grad()
def _take_over(problem: _Problem, fit: Fit) -> None:
    """What the frames' own estimates have in common moves into the calibration."""
    calibration = problem.calibration

    def common(values: Tensor) -> Tensor:
        return torch.view_as_real(values[problem.fitted].contiguous()).median(0).values

    calibration.pilot_filter.copy_(common(fit.pilot_filter * (1 + fit.tx_image.mean(1, keepdim=True))))
    calibration.skirt.copy_(common(fit.skirt))
    calibration.leak.add_(common(fit.tx_dc.mean(1)))
    calibration.tx_image[len(calibration.tx_image) // 2] += common(fit.tx_image.mean(1))
    calibration.rx_image[len(calibration.rx_image) // 2] -= common(fit.front_end.image)


@torch.no_grad()
def _least_squares(problem: _Problem, fit: Fit, rx: list[nn.Parameter], tx: list[nn.Parameter]) -> None:
    """One Gauss-Newton step on the linear weights. The error is close to linear in each, over the complex numbers."""
    error, columns = problem.error(fit).flatten(), []
    for weights in (*rx, *tx):
        for pair in weights:
            pair[0] += _NUDGE
            moved = problem.signal(fit) if any(weights is each for each in rx) else fit
            columns.append((problem.error(moved).flatten() - error) / _NUDGE)
            pair[0] -= _NUDGE
    jacobian, values = torch.stack(columns).to(torch.complex128), torch.view_as_complex(torch.cat([*rx, *tx]))
    information = jacobian.conj() @ jacobian.T + torch.eye(len(values)).to(jacobian) / _PRIOR_VARIANCE
    step = torch.linalg.solve(information, jacobian.conj() @ error.to(jacobian) + values / _PRIOR_VARIANCE)
    for weights, change in zip((*rx, *tx), torch.view_as_real(step).split([len(each) for each in (*rx, *tx)])):
        weights.sub_(change.to(weights))


def _descend(problem: _Problem, fit: Fit, linear: list[nn.Parameter], steps: int) -> None:
    """Gradient steps on the log of the residual's power, through the hidden layers too."""
    nets = problem.calibration.rx_amplifier, problem.calibration.tx_amplifier
    groups = linear, [values for net in nets for values in (net.knots, net.log_slopes)]
    optimiser = torch.optim.Adam([{"params": group, "lr": rate} for group, rate in zip(groups, _LEARNING_RATES)])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        error_power = power(problem.error(problem.signal(fit))).mean((1, 2))
        error_power.log().mean().backward(inputs=[*groups[0], *groups[1]])
        optimiser.step()
        schedule.step()


def fit_calibration(receiver: "HwicReceiver", frames: KnownFrames) -> Calibration:
    """Solve for the linear weights. Then train the whole networks, for the receiver's `calibration_steps`."""
    check_calibrates(receiver.frame)
    count, steps = len(frames.data), receiver.calibration_steps
    if count < LEAST_FRAMES:
        raise InputError(
            f"Only {count} frames decoded, and a calibration needs {LEAST_FRAMES}. Send more, and with qam=4."
        )
    with torch.inference_mode(False), torch.enable_grad():
        frames = replace(frames, recording=frames.recording.to(torch.complex64, copy=True), data=frames.data.clone())
        calibration = Calibration(frames.oversampling).to(frames.data.device)
        problem = _Problem(receiver, frames, calibration)
        rx = [calibration.rx_image, calibration.rx_amplifier.weights]
        tx = [calibration.tx_image, calibration.tx_amplifier.weights]
        before_db = problem.held_out_db()
        _take_over(problem, problem.fit_frames(own_amplifier=True))
        for _ in range(_PASSES):
            _least_squares(problem, fit := problem.fit_frames(own_amplifier=False), rx, tx)
            _take_over(problem, fit)
        if steps:
            _descend(problem, problem.fit_frames(own_amplifier=False), [*rx, *tx], steps)
        if not (after_db := problem.held_out_db()) < before_db - _LEAST_GAIN_DB:
            calibration, after_db = Calibration(frames.oversampling), before_db
    method = "networks" if steps else "least_squares"
    calibration.report = CalibrationReport(method, count, count // _HELD_OUT, before_db, after_db)
    return calibration.requires_grad_(False)


@pinned
def calibrate_link(
    receiver: Receiver,
    scenario: Scenario | int | str,
    channel: ChannelModel | None = None,
    *,
    stages: Stages | None = None,
    frames: int = FRAMES,
    esn0_db: float = ESN0_DB,
    seed: int = 0,
) -> Calibration:
    """Calibrate on simulated frames, as `otsm calibrate scenario=...` does. The receiver sees only their samples.

    Args:
        receiver: A compensating receiver. Give it a frame format that decodes easily, such as 4-QAM at rate 1/2.
        scenario: The hardware, or its number or name.
        channel: The channel.
        stages: Further impairments.
        frames: How many to send, from a stream that neither training nor evaluation uses.
        esn0_db: Their Es/N0.
        seed: Of the frames.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.receivers import HwicReceiver
        >>> calibrate_link(HwicReceiver(FrameFormat(32, 16)), "cheap", frames=8).report.gain_db > 1
        True
    """
    frame, receiver = receiver.frame, receiver.with_settings(calibration=None) if receiver.can_calibrate else receiver
    check_calibrates(frame)
    check_number("frames", frames, LEAST_FRAMES, MAX_FRAMES, whole=True)
    if not frame.coded:
        raise InputError("Only a code can tell which frames have decoded. Calibrate with a code_rate such as 1/2.")
    device, channel = receiver.modem.filler.device, channel or ChannelModel()
    source = FrameSource(frame, channel, scenario, seed=seed, stream="calibration", device=device, stages=stages)
    receiver.operating_range.warn_past("The receiver", frame, channel, source.scenario)
    with torch.no_grad():
        sent = source.draw(frames, esn0_db - frame.esn0_db(0))
        reception, modem = receiver(sent.received), receiver.modem
    decoded, (recording, oversampling) = reception.passed.all(1), sent.as_recorded
    sample = partial(source.link.kind(source.scenario).frames_in, state=take(sent.state, decoded))
    data = modem.data_samples(reception.bits)[decoded]
    return receiver.fit_calibration(KnownFrames(recording[decoded], oversampling, frame.mean_power**0.5, sample, data))
