"""Sending a file through two radios, and changing recordings."""

from otsm_torch.radio.calibrate import calibrate
from otsm_torch.radio.compensate import compensate
from otsm_torch.radio.impair import impair
from otsm_torch.radio.predistort import predistort
from otsm_torch.radio.receive import Report, Status, receive
from otsm_torch.radio.stream_receiver import ReceivedFrame, StreamReceiver
from otsm_torch.radio.survey import Level
from otsm_torch.radio.transmit import transmit

__all__ = [
    "Level",
    "ReceivedFrame",
    "Report",
    "Status",
    "StreamReceiver",
    "calibrate",
    "compensate",
    "impair",
    "predistort",
    "receive",
    "transmit",
]
