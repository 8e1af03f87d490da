"""Channel coding, and the source of coded frames."""

from otsm_torch.coding.interleaver import Interleaver
from otsm_torch.coding.ldpc import Ldpc
from otsm_torch.coding.modem import Decoded, Modem
from otsm_torch.coding.source import Frames, FrameSource

__all__ = ["Decoded", "FrameSource", "Frames", "Interleaver", "Ldpc", "Modem"]
