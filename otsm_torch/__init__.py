"""Deep-learning receivers for OTSM links under hardware impairments.

The public names are those in the ``__all__`` of this package and of its sub-packages. Importing this
package alone does not import torch, which keeps the command line quick.
"""

from otsm_torch.errors import InputError
from otsm_torch.settings.channel import ChannelModel
from otsm_torch.settings.frame import FrameFormat
from otsm_torch.settings.scenario import PRESETS, SCENARIOS, Scenario

__all__ = ["PRESETS", "SCENARIOS", "ChannelModel", "FrameFormat", "InputError", "Scenario"]
