"""Receivers that are told the link's linear part, built from the imperfect CSI."""

import torch
from torch import Tensor

from otsm_torch._compute.batched import power, take
from otsm_torch._compute.pinning import pinned
from otsm_torch.detectors import BandedChannel, Detector
from otsm_torch.detectors.ml import all_bit_patterns, max_log_llrs
from otsm_torch.errors import check_choice
from otsm_torch.link.channel import apply_taps
from otsm_torch.link.state import LinkState
from otsm_torch.receivers.limits import OperatingRange
from otsm_torch.receivers.linearised import LinearisedLink
from otsm_torch.receivers.linearised_analogue import LinearisedAnalogueLink
from otsm_torch.receivers.receiver import InformedReceiver, Reception
from otsm_torch.settings import ChannelModel, FrameFormat, check_guard

MAX_TRUE_ML_BITS = 12  # Each candidate goes through the whole transmitter.


@pinned
class KnownCsiReceiver(InformedReceiver):
    """Runs a detector on the link's linear part, built from the imperfect channel state information (CSI).

    What the detector is not told counts as noise. Further stages are not in that model, nor in that noise.

    Example:
        >>> from otsm_torch.detectors import Lmmse
        >>> from otsm_torch.evaluation import evaluate
        >>> receiver = KnownCsiReceiver(Lmmse(FrameFormat()), ChannelModel())
        >>> evaluate([receiver], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    def __init__(self, detector: Detector, channel: ChannelModel) -> None:
        super().__init__(detector.frame, channel)
        check_choice(f"{type(detector).__name__}.knows", detector.knows, ("csi", "csi_image_dc"))
        check_guard(self.frame, self.link.channel_model)
        self.detector, self.knows = detector, detector.knows
        self.operating_range = OperatingRange(qam=detector.reliable_qam)

    def forward(self, samples: Tensor, state: LinkState) -> Reception:
        frame = self.frame
        kind = LinearisedAnalogueLink if state.impairments.analogue else LinearisedLink
        model = kind(self.link, state, state.estimated_paths)
        start = frame.prefix_samples + frame.zero_rows * frame.cyclic + model.first_lag
        taps = model.direct()
        channel = BandedChannel.from_time(taps, frame, start)
        if self.knows == "csi":
            noise = model.noise_variance(image_and_dc=True)
            observed = channel.observed(model.data_part(samples, taps), frame, start)
            return self.decode(
                self.detector(observed[..., : frame.data_rows] if frame.cyclic else observed, channel, noise)
            )
        image_taps = model.image()
        samples = model.data_part(samples, taps, image_taps)
        noise, image = model.noise_variance(image_and_dc=False), BandedChannel.from_time(image_taps, frame, start)
        return self.decode(self.detector(channel.observed(samples, frame, start), channel, noise, image))


@pinned
class TrueMlReceiver(InformedReceiver):
    """Exact ML with the true channel and the true, non-linear hardware: no receiver has fewer frame errors.

    A frame may have at most 12 bits. It does not know of further stages.
    """

    knows = "all_but_stages"

    def __init__(self, frame: FrameFormat, channel: ChannelModel) -> None:
        super().__init__(frame, channel)
        self._sent = self.modem.framer(
            self.modem.symbols(all_bit_patterns(frame.frame_bits, MAX_TRUE_ML_BITS), torch.complex128)
        )

    def forward(self, samples: Tensor, state: LinkState) -> Reception:
        link, sent = self.link, self._sent.to(samples)
        arrived, costs = link.undo_receive(samples, state), []
        model = state.impairments.analogue and LinearisedAnalogueLink(link, state, state.paths, undone=True)
        size = len(sent) * state.tx_phase_rad.shape[1]
        for frames in torch.arange(len(samples), device=samples.device).split(max(1, 2**18 // size)):
            each = frames.repeat_interleave(len(sent))
            candidates, told = sent.repeat(len(frames), 1), take(state, each)
            if model:
                error = arrived[each] - model.through(candidates, told)
            else:
                taps = link.channel.taps(take(state.paths, frames), samples.shape[1]).repeat_interleave(len(sent), 0)
                error = arrived[each] - apply_taps(taps, link.transmit(candidates, told), link.channel.first_lag)
            costs.append(power(error).sum(1).view(len(frames), -1))
        return self.decode(max_log_llrs(torch.cat(costs) / state.noise_variance[:, None]))
