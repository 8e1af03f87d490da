"""The choices in tracking that have no closed form. `Policy` makes them by fixed rules; a network can learn them."""

from dataclasses import dataclass

from torch import Tensor, nn

from otsm_torch.csi import Estimates
from otsm_torch.estimators.fit import Start, Statistics


@dataclass(frozen=True)
class Controls:
    """Factors on the estimators' priors and step sizes, each `[batch]`. A factor of 1 leaves a rule as it is."""

    phase_variance: Tensor
    phase_step: Tensor
    dc_power: Tensor
    dc_drift: Tensor
    image_power: Tensor
    image_drift: Tensor
    cubic_step: Tensor
    rx_image_step: Tensor
    rx_dc_step: Tensor
    gain_step: Tensor
    rotation_step: Tensor
    filter_step: Tensor
    timing_step: Tensor
    data_weight: Tensor
    tap_step: Tensor

    @staticmethod
    def neutral(like: Tensor) -> "Controls":
        """All 1, for the batch of a real tensor."""
        return Controls(*like.new_ones(CONTROLS, len(like)))


CONTROLS = len(Controls.__dataclass_fields__)


class Policy(nn.Module):
    """The classical policy: it accepts each estimate that the closed-form rules propose.

    `context` is what `start` returned for the frame. `features` are scale-free measurements of the fit,
    `[batch, 28]`.

    Example:
        >>> from dataclasses import replace
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.receivers import HwicReceiver
        >>> class Cautious(Policy):
        ...     def controls(self, context, features):
        ...         rules = super().controls(context, features)
        ...         return replace(rules, tap_step=rules.tap_step / 2)
        >>> receiver = HwicReceiver(FrameFormat(), Cautious())
    """

    @property
    def guesses_noise(self) -> bool:
        """Whether `start` tells the noise from the model's error. If not, no frame can be known to be hopeless."""
        return False

    def start(self, statistics: Statistics, classical: Start, rows: slice) -> Start:
        """The first guess. `rows` are the pilot's echoes within the statistics' windows."""
        return classical

    def controls(self, context: Tensor, features: Tensor) -> Controls:
        """The factors for one pass of the estimators."""
        return Controls.neutral(features)

    def spectrum(
        self, context: Tensor, features: Tensor, classical: Tensor, periodogram: Tensor, floor: Tensor
    ) -> Tensor:
        """Each tap's Doppler spectrum, [batch, lags, bins]."""
        return classical

    def noise_variance(self, context: Tensor, features: Tensor, classical: Tensor) -> Tensor:
        """The power of noise and model error that the detector should assume."""
        return classical

    def estimates(self, context: Tensor, features: Tensor, classical: Estimates, sample_rate_hz: float) -> Estimates:
        """What the receiver should report. It moves each measurement towards this as far as that is unsure."""
        return classical

    def standard_errors(
        self, context: Tensor, features: Tensor, measured: Estimates, errors: Estimates, sample_rate_hz: float
    ) -> Estimates:
        """Of what the receiver reports, from the `errors` of the measurements."""
        return errors

    def front_end(self, samples: Tensor) -> Tensor:
        """Samples `[batch, time]`, at their own scale, without any impairment of the receiver that the policy knows."""
        return samples

    def distortion(self, drive: Tensor, variance: Tensor) -> Tensor | None:
        """What an impairment of the transmitter that the policy knows adds to the amplifier's input `[batch, time]`."""
        return None
