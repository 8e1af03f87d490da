"""The names of `formats`, `amplifiers` and `radio` in one place."""

from otsm_torch.amplifiers import AmplifierFit, fit_amplifier
from otsm_torch.formats import Recording, open_recording, read_samples, write_recording
from otsm_torch.radio import Report, calibrate, compensate, impair, receive, transmit

__all__ = [
    "AmplifierFit",
    "Recording",
    "Report",
    "calibrate",
    "compensate",
    "fit_amplifier",
    "impair",
    "open_recording",
    "read_samples",
    "receive",
    "transmit",
    "write_recording",
]
