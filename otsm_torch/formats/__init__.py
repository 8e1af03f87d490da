"""The files that radios and instruments write: SigMF, WAV, iq-tar, raw samples, CSV, NumPy and MAT. And streams."""

from otsm_torch.formats.reading import open_recording
from otsm_torch.formats.recording import Recording
from otsm_torch.formats.samples import read_samples
from otsm_torch.formats.streams import Stream, open_stream
from otsm_torch.formats.writing import write_recording

__all__ = ["Recording", "Stream", "open_recording", "open_stream", "read_samples", "write_recording"]
