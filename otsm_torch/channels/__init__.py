"""Paths between the antennas: their profiles and files, and what they do to a signal."""

from otsm_torch.channels.continuous import ContinuousChannel
from otsm_torch.channels.doubly_spread import DoublySpreadChannel
from otsm_torch.channels.paths import Paths

__all__ = ["ContinuousChannel", "DoublySpreadChannel", "Paths"]
