"""Receivers that are told the link's linear part, built from the imperfect CSI."""

from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute import pinned, power, take
from otsm_torch._compute.antennas import antenna_sum, as_rows
from otsm_torch.csi import csi_class
from otsm_torch.detectors import Detector
from otsm_torch.detectors.combining import combined
from otsm_torch.detectors.detector import takes_any_frame
from otsm_torch.detectors.ml import all_bit_patterns, max_log_llrs
from otsm_torch.detectors.systems import Blocks, banded_systems
from otsm_torch.errors import check_choice
from otsm_torch.link import Link, LinkState
from otsm_torch.receivers.limits import OperatingRange
from otsm_torch.receivers.receiver import InformedReceiver, Reception
from otsm_torch.settings import ChannelModel, FrameFormat, check_guard

MAX_TRUE_ML_BITS = 12  # Each candidate goes through the whole transmitter.
_SAMPLES_AT_ONCE = 2**18


@pinned
def detector_inputs(detector: Detector, link: Link, samples: Tensor, state: LinkState) -> tuple[Any, ...]:
    """The arguments of its `forward`, from the imperfect CSI."""
    any_frame, antennas = takes_any_frame(detector), state.antennas
    samples, state = as_rows(samples, antennas), state.in_rows()
    csi = csi_class(state)(link, state, state.estimated_paths, joins_blocks=any_frame)
    taps, image_taps = csi.direct(), None if detector.knows == "csi" else csi.image()
    if any_frame:
        systems = banded_systems(detector.frame, taps, csi.first_lag, csi.reach, state.noise_variance)
    else:
        systems = Blocks(detector.frame, csi.first_lag)
    channel, image = systems.channel(taps), [] if image_taps is None else [systems.channel(image_taps)]
    observed = systems.observed(channel, csi.data_part(samples, taps, image_taps))
    noise_variance = csi.noise_variance(image_and_dc=image_taps is None) + systems.left_out(taps)
    return combined(antennas, observed, channel, noise_variance, *image)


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

    combines_antennas = True

    def __init__(self, detector: Detector, channel: ChannelModel) -> None:
        super().__init__(detector.frame, channel)
        check_choice(f"{type(detector).__name__}.knows", detector.knows, ("csi", "csi_image_dc"))
        if not takes_any_frame(detector):
            check_guard(self.frame, self.link.channel_model)
            Blocks(self.frame, 0)  # refuses data that do not lie in one run of rows
        self.detector, self.knows = detector, detector.knows
        self.operating_range = OperatingRange(qam=detector.reliable_qam)

    def forward(self, samples: Tensor, state: LinkState) -> Reception:
        return self.decode(self.detector(*detector_inputs(self.detector, self.link, samples, state)))


@pinned
class TrueMlReceiver(InformedReceiver):
    """Exact ML with the true channel and the true, non-linear hardware: no receiver has fewer frame errors.

    A frame may have at most 12 bits. It does not know of further stages.
    """

    knows = "all_but_stages"
    takes_any_frame = combines_antennas = True

    def __init__(self, frame: FrameFormat, channel: ChannelModel) -> None:
        super().__init__(frame, channel)
        self._sent = self.modem.framer(
            self.modem.symbols(all_bit_patterns(frame.frame_bits, MAX_TRUE_ML_BITS), torch.complex128)
        )

    def forward(self, samples: Tensor, state: LinkState) -> Reception:
        antennas, samples, state = state.antennas, as_rows(samples, state.antennas), state.in_rows()
        link, candidates = self.link.kind(state.impairments), self._sent.to(samples)
        arrived, costs = link.undo_receive(samples, state), []
        at_once = max(1, _SAMPLES_AT_ONCE // (len(candidates) * state.tx_phase_rad.shape[1]))
        for frames in torch.arange(len(samples), device=samples.device).split(at_once):
            each = frames.repeat_interleave(len(candidates))
            told = take(state, each)
            radiated = link.radiate(candidates.repeat(len(frames), 1), told, rounding=False)
            costs.append(power(arrived[each] - link.arriving(radiated, told)).sum(1).view(len(frames), -1))
        return self.decode(max_log_llrs(antenna_sum(torch.cat(costs) / state.noise_variance[:, None], antennas)))
