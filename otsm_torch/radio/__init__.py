"""Sending a file through two radios, and changing recordings."""

from otsm_torch.radio.calibrate import calibrate
from otsm_torch.radio.compensate import compensate
from otsm_torch.radio.impair import impair
from otsm_torch.radio.receive import Report, receive
from otsm_torch.radio.transmit import transmit

__all__ = ["Report", "calibrate", "compensate", "impair", "receive", "transmit"]
