"""What all estimators of the tracker share."""

from torch import Tensor, nn

from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.link_model import LinkModel
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.residual import Residual


class Estimator(nn.Module):
    """Updates one part of a `Fit` from the `Residual`.

    For a new impairment, subclass this in one file and pass the class to `HwicReceiver(estimators=[...])`. `initial`
    names its values, `undo` or `distort` puts it into the link model, and `forward` refines it in each round.
    The receiver scales each frame to a peak of 1 before any of them sees it.

    Attributes:
        needs_data: If true, the estimator is left out of the pass that has only the pilots.
        in_transmitter: Whether its values describe the transmitter, and so go into `Fit.transmitter`.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.receivers import HwicReceiver
        >>> class Mean(Estimator):
        ...     def initial(self, samples):
        ...         return {"mean": samples.mean(1, keepdim=True)}
        ...
        ...     def undo(self, values, samples):
        ...         return samples - values["mean"]
        >>> receiver = HwicReceiver(FrameFormat(), estimators=[Mean])
    """

    needs_data = True
    in_transmitter = False

    def __init__(self, model: LinkModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        """One step. Returns the new fit, and the residual that the next estimator should see."""
        return fit, residual

    def initial(self, samples: Tensor) -> dict[str, Tensor]:
        """First values from the samples `[batch, time]`, each with the batch first. They go into `Fit.values`."""
        return {}

    def undo(self, values: dict[str, Tensor], samples: Tensor) -> Tensor:
        """Take an impairment of the receiver off the samples `[batch, time]`, before anything else is undone."""
        return samples

    def distort(self, values: dict[str, Tensor], sent: Tensor) -> Tensor:
        """Put an impairment of the transmitter on the amplifier's output, `[batch, N + 1, M]`."""
        return sent

    def report(self, values: dict[str, Tensor], peak: Tensor) -> dict[str, Tensor]:
        """Real estimates `[batch]` for `Analysis.others`. `peak` is the factor that the samples were divided by."""
        return {}
