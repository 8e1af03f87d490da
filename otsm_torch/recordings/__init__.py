"""Real signals: recordings, file transfer over them, and measured amplifiers."""

from otsm_torch.recordings.compensate import compensate
from otsm_torch.recordings.impair import impair
from otsm_torch.recordings.pa_data import read_samples
from otsm_torch.recordings.pa_fit import AmplifierFit, fit_amplifier
from otsm_torch.recordings.reading import Recording, open_recording
from otsm_torch.recordings.receive import Report, receive
from otsm_torch.recordings.transmit import transmit
from otsm_torch.recordings.writing import write_recording

__all__ = [
    "AmplifierFit",
    "Recording",
    "Report",
    "compensate",
    "fit_amplifier",
    "impair",
    "open_recording",
    "read_samples",
    "receive",
    "transmit",
    "write_recording",
]
