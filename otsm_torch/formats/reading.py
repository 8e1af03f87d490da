"""Opening a recording of any format."""

import re
import tokenize
from dataclasses import replace
from pathlib import Path

import numpy as np

from otsm_torch._files import check_file
from otsm_torch._inputs import note_inputs, protecting_inputs
from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.formats.archives import is_archive, open_archive
from otsm_torch.formats.gnu_radio import is_meta_file, open_meta_file
from otsm_torch.formats.guessing import is_absurd, likeliest_datatype
from otsm_torch.formats.iq_tar import open_iq_tar
from otsm_torch.formats.matrices import open_matrix
from otsm_torch.formats.recording import MAX_RECORDING_BYTES, RAW_TYPES, Recording, SampleType, last_span, recording_of
from otsm_torch.formats.sigmf_files import open_archived, open_pair
from otsm_torch.formats.streams import is_stream
from otsm_torch.formats.tables import open_table
from otsm_torch.formats.wav import is_wav, open_wav
from otsm_torch.settings import warn_no_effect
from otsm_torch.settings.frame import MAX_ANTENNAS

_TABLES, _MATRICES = (".csv", ".tsv", ".txt"), (".mat", ".npz")
_CHOICE = re.compile(r"(.*\.(?:mat|npz)):([^:/\\]*?)(?::(\d+))?|(.+):(\d+)", re.IGNORECASE | re.DOTALL)


def _open_npy(path: Path) -> Recording:
    try:
        array = np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError, SyntaxError, TypeError, OverflowError, tokenize.TokenError) as error:
        raise InputError(
            f"{path} is cut off, or is not a plain .npy array ({error}). Save it with numpy.save."
        ) from error
    if array.dtype.kind == "c" and array.size and array.size == max(array.shape, default=1):
        return Recording(path, SampleType(array.real.dtype), ((array.offset, array.size),))
    if array.dtype.kind in "fiu" and array.shape[1:] == (2,) and array.size and array.flags.c_contiguous:
        return Recording(path, SampleType.of(array.dtype), ((array.offset, len(array)),))
    if array.dtype.kind == "c" and array.ndim == 2 and array.size and min(array.shape) <= MAX_ANTENNAS:
        columns = array if len(array) >= array.shape[1] else array.T
        if not columns.flags.c_contiguous:
            return recording_of(path, columns)
        return Recording(path, SampleType(array.real.dtype), ((array.offset, len(columns)),), channels=columns.shape[1])
    raise InputError(f"{path} holds {array.dtype} of shape {array.shape}. Save one vector of complex samples.")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def _self_described(path: Path, variable: str, raw: bool, verify: bool) -> Recording | list[Recording] | None:
    """By its content where that tells, as programs give such files any name. `raw` says that a datatype is given.

    A list is of channels that each have a length and a sample rate of their own.
    """
    suffix, head = path.suffix.lower(), _head(path)
    if suffix == ".sigmf-meta" or (suffix == ".sigmf-data" and not raw):
        return open_pair(path, verify)
    if suffix == ".sigmf-data":  # Its metadata are passed over, but belong to it.
        note_inputs(path.with_suffix(".sigmf-meta"))
    if suffix in _MATRICES:
        return open_matrix(path, variable)
    if suffix == ".npy" or head.startswith(b"\x93NUMPY"):
        return _open_npy(path)
    if is_wav(head) or (suffix == ".wav" and not raw):
        return open_wav(path, head)
    for headers in (path, path.with_name(f"{path.name}.hdr")):
        if headers.is_file() and is_meta_file(_head(headers)):
            note_inputs(headers)
            return open_meta_file(path, headers)
    if suffix in (".sigmf", ".tar") or (is_archive(head) and suffix not in RAW_TYPES):
        archive = open_archive(path, head)
        is_iq_tar = archive.ending(".xml") and not archive.ending(".sigmf-meta")
        return open_iq_tar(archive) if is_iq_tar else open_archived(archive, verify)
    is_text = re.fullmatch(rb"[\t\r\n -~]*\n[\t\r\n -~]*", head)
    if (suffix in _TABLES and (is_text or not raw)) or (is_text and not raw and suffix not in RAW_TYPES):
        return open_table(path)
    return None


def _open_raw(path: Path, datatype: str | None) -> Recording:
    kind = SampleType.named(RAW_TYPES.get(f".{datatype}", datatype)) if datatype else None
    if kind is None or is_absurd(path, kind):
        cause = f"As {datatype}, many values of {path} are absurd" if kind else f"{path} does not say what it holds"
        raise InputError(f"{cause}. If it is raw samples, they look like datatype={likeliest_datatype(path)}.")
    return Recording(path, kind, (last_span(path, 0, path.stat().st_size, kind.size),))


def _parsed(source: str | Path) -> tuple[Path, str, int | None]:
    """FILE, FILE:CHANNEL, FILE.mat:NAME or FILE.mat:NAME:CHANNEL."""
    path = Path(source)
    if not path.is_file() and (named := path.with_name(f"{path.name}.sigmf-meta") if path.name else path).is_file():
        return named, "", None
    if path.is_file() or not (choice := _CHOICE.fullmatch(str(source))):
        return path, "", None
    name, variable, channel = (choice[1], choice[2], choice[3]) if choice[1] else (choice[4], "", choice[5])
    variable, channel = ("", variable) if variable.isdecimal() else (variable, channel)
    return Path(name), variable, None if channel is None else int(channel)


def open_recording(
    path: str | Path,
    sample_rate_hz: float | None = None,
    datatype: str | None = None,
    channel: int | None = None,
    verify: bool = True,
    *,
    of_two: int | None = None,
) -> Recording:
    """Open SigMF, WAV, iq-tar, a GNU Radio meta file, .npy, .mat, CSV or raw samples.

    Args:
        path: FILE:1 chooses a channel, and FILE.mat:NAME a variable.
        sample_rate_hz: Stands in for, or overrules, the file's own.
        datatype: For a raw file of any name.
        channel: For a file of several, from 0.
        verify: Whether to check SigMF's checksum, and to refuse a required extension that is unknown.
        of_two: The channel to take if there are two and none is chosen.

    Example:
        >>> import tempfile
        >>> from otsm_torch.formats import write_recording
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_recording(f"{folder}/a.sigmf-meta", [np.array([0.5, 0.25j])], sample_rate_hz=1e6)
        ...     open_recording(f"{folder}/a.sigmf-meta").read(0, 2).tolist()
        [(0.5+0j), 0.25j]
    """
    check_number("sample_rate_hz", 1 if sample_rate_hz is None else sample_rate_hz, 1, 1e12)
    check_choice("verify", verify, (True, False))
    if is_stream(path):
        raise InputError(
            f"{path} is a stream, which only receive and impair take. Save some of it to a file first, as with head -c."
        )
    path, variable, chosen = _parsed(path)
    with protecting_inputs() as files:
        check_file(path, MAX_RECORDING_BYTES)
        recording = _self_described(path, variable, bool(datatype), verify)
    if recording is not None:
        if datatype and of_two is None:  # Of a pair, it may be meant for the other file.
            warn_no_effect("datatype", f"on {path}, which states its own")
    else:
        own = RAW_TYPES.get(path.suffix.lower())
        recording = _open_raw(path, own if own and of_two is not None else datatype or own)
    channels = (
        recording if isinstance(recording, list) else [replace(recording, channel=k) for k in range(recording.channels)]
    )
    if chosen is None and (len(channels) > 1 or of_two is None):
        chosen = of_two if channel is None and len(channels) == 2 else channel
    if chosen is None and len(channels) > 1:
        raise InputError(
            f"{path} holds {len(channels)} channels. Choose one, from 0, as channel=0. If they are antennas, receive "
            f"combines them with link.rx_antennas={min(len(channels), MAX_ANTENNAS)}."
        )
    check_number(f"The channel of {path}", chosen or 0, 0, len(channels) - 1, whole=True)
    one = channels[chosen or 0]
    return replace(one, sample_rate_hz=sample_rate_hz or one.sample_rate_hz, files=tuple(sorted(files)))
