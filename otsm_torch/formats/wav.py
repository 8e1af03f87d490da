"""WAV and RF64 files with I on the left and Q on the right, as SDR programs write them."""

import io
import os
import re
import struct
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile

from otsm_torch.errors import InputError
from otsm_torch.formats.recording import Recording, SampleType, last_span

_TYPES = {"PCM_U8": "u1", "PCM_16": "i2", "PCM_24": "i4", "PCM_32": "i4", "FLOAT": "f4", "DOUBLE": "f8"}
_MOST_HEADER = 2**24  # bytes
_MOST_TRAILER = 2**16  # bytes of tags after the samples. More are samples that the header does not count.


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def _data_chunks(path: Path, head: bytes) -> list[tuple[int, int]]:
    """The offset and the stated size of each. KiwiSDR's recorder writes thousands, with a time stamp before each."""
    chunks, offset, layout = [], 12, ">4sI" if head.startswith(b"RIFX") else "<4sI"
    with path.open("rb") as file:
        while file.seek(offset) and len(header := file.read(8)) == 8:
            name, size = struct.unpack(layout, header)
            if not re.fullmatch(b"[ -~]{4}", name):
                break
            if name == b"data":
                chunks.append((offset + 8, size))
            offset += 8 + size + size % 2
    return chunks


def _spans(path: Path, chunks: list[tuple[int, int]], stride: int) -> tuple[tuple[int, int], ...]:
    size = path.stat().st_size
    if sum(chunks[-1]) > size:
        warnings.warn(f"{path} is cut off within its last data chunk.", stacklevel=3)
    spans = tuple((offset, min(length, size - offset) // stride) for offset, length in chunks)
    if not any(count for _, count in spans):
        raise InputError(f"{path} holds no samples. Record it again.")
    return spans


def open_wav(path: Path, head: bytes) -> Recording:
    chunks = _data_chunks(path, head)
    try:
        with path.open("rb", buffering=0) as file:
            # libsndfile refuses a second data chunk, and some of its versions close the descriptor that they are given.
            source = io.BytesIO(file.read(min(chunks[0][0], _MOST_HEADER))) if chunks[1:] else os.dup(file.fileno())
            with soundfile.SoundFile(source) as sound:
                offset, frames, rate = file.tell(), sound.frames, sound.samplerate
                tracks, subtype = sound.channels, sound.subtype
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
    if chunks[1:]:
        return Recording(path, kind, _spans(path, chunks, stride), float(rate), channels=tracks // 2)
    end = offset + frames * stride
    if not frames or size - end > _MOST_TRAILER:  # The recorder was stopped short, or ran past 4 GiB.
        warnings.warn(f"The header of {path} counts too few samples, so it is read to its end.", stacklevel=2)
        end = size - (size - offset) % stride
    return Recording(path, kind, (last_span(path, offset, end, stride),), float(rate), channels=tracks // 2)
