"""The names of `formats`, `amplifiers` and `radio` in one place."""

from otsm_torch.amplifiers import AmplifierFit, PredistorterFit, Quality, Watch, fit_amplifier, fit_predistorter
from otsm_torch.formats import Recording, Stream, open_recording, open_stream, read_samples, write_recording
from otsm_torch.radio import (
    Level,
    ReceivedFrame,
    Report,
    Status,
    StreamReceiver,
    calibrate,
    compensate,
    impair,
    predistort,
    receive,
    transmit,
)

__all__ = [
    "AmplifierFit",
    "Level",
    "PredistorterFit",
    "Quality",
    "ReceivedFrame",
    "Recording",
    "Report",
    "Status",
    "Stream",
    "StreamReceiver",
    "Watch",
    "calibrate",
    "compensate",
    "fit_amplifier",
    "fit_predistorter",
    "impair",
    "open_recording",
    "open_stream",
    "predistort",
    "read_samples",
    "receive",
    "transmit",
    "write_recording",
]
