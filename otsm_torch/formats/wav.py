"""WAV and RF64 files with I on the left and Q on the right, as SDR programs write them."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile

from otsm_torch.errors import InputError
from otsm_torch.formats.recording import Recording, SampleType, last_span

_TYPES = {"PCM_U8": "u1", "PCM_16": "i2", "PCM_24": "i4", "PCM_32": "i4", "FLOAT": "f4", "DOUBLE": "f8"}
_MOST_TRAILER = 2**16  # bytes of tags after the samples. More are samples that the header does not count.


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def open_wav(path: Path, head: bytes) -> Recording:
    try:
        with path.open("rb", buffering=0) as file, soundfile.SoundFile(file.fileno(), closefd=False) as sound:
            offset, frames, rate, tracks, subtype = (
                file.tell(),
                sound.frames,
                sound.samplerate,
                sound.channels,
                sound.subtype,
            )
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} is cut off, or is not a WAV file ({error.error_string}). Record it again.") from error
    if tracks % 2 or subtype not in _TYPES:
        raise InputError(
            f"{path} has {tracks} channel(s) of {subtype}, so it is audio and not I and Q. Record the baseband, "
            "as two channels of PCM or float."
        )
    kind = SampleType.of(np.dtype((">" if head.startswith(b"RIFX") else "<") + _TYPES[subtype]))
    kind, size = replace(kind, packed=subtype == "PCM_24"), path.stat().st_size
    stride = kind.size * tracks // 2
    end = offset + frames * stride
    if not frames or size - end > _MOST_TRAILER:  # The recorder was stopped short, or ran past 4 GiB.
        warnings.warn(f"The header of {path} counts too few samples, so it is read to its end.", stacklevel=2)
        end = size - (size - offset) % stride
    return Recording(path, kind, (last_span(path, offset, end, stride),), float(rate), channels=tracks // 2)
