"""From a command's `input` to a recording or a stream."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from otsm_torch.cli.building import path_of
from otsm_torch.errors import check_number
from otsm_torch.formats import Recording, Stream, open_recording, open_stream
from otsm_torch.formats.streams import is_stream
from otsm_torch.formats.zeromq import is_address
from otsm_torch.link.pulse import MAX_OVERSAMPLING
from otsm_torch.radio.stated_link import as_overrides, settings_to_take
from otsm_torch.settings import FrameFormat, warn_no_effect


def _source(config: dict[str, Any]) -> str | Path:
    """An address stays text, as a path would lose one of its slashes."""
    return config["input"] if is_address(config["input"]) else path_of(config, "input")


def input_of(config: dict[str, Any], antennas: int = 1) -> Recording:
    """Several antennas are the file's first channels, unless another is named as the first."""
    channel = 0 if config["channel"] is None and antennas > 1 else config["channel"]
    return open_recording(_source(config), config["sample_rate_hz"], config["datatype"], channel, config["verify"])


def recording_of(config: dict[str, Any], antennas: int = 1) -> tuple[Recording, Path]:
    _, output = path_of(config, "input"), path_of(config, "output")  # Both are checked before the file is read.
    return input_of(config, antennas), output


@contextmanager
def source_of(
    config: dict[str, Any], frame: FrameFormat, antennas: int, live: bool | None
) -> Iterator[Recording | Stream]:
    source, _ = _source(config), path_of(config, "output")  # Both are checked before anything is read.
    if not is_stream(source):
        if config.get("live") is not None:
            warn_no_effect("live", "on a file")
        yield input_of(config, antennas)
        return
    for key, usual in (("channel", None), ("verify", True)):
        if config[key] != usual:
            warn_no_effect(key, "on a stream")
    check_number("oversampling", step := config.get("oversampling") or 2, 1, MAX_OVERSAMPLING, whole=True)
    if (rate := config["sample_rate_hz"]) is None:
        rate = step * frame.sample_rate_hz
        print(f"A stream does not state its rate, so it is taken to be {rate:g}. If it is not, set sample_rate_hz.")
    with open_stream(source, rate, config["datatype"], antennas, live) as stream:
        yield stream


def with_stated_link(config: dict[str, Any], frame: FrameFormat, recording: Recording | Stream) -> FrameFormat:
    """A setting that was left at its default is taken from the recording's metadata."""
    if isinstance(recording, Stream):
        return frame
    if not (taken := settings_to_take(recording, frame, with_rate=config["sample_rate_hz"] is None)):
        return frame
    print(f"The recording's metadata say that it was sent with {as_overrides(taken)}, so that is used.")
    return replace(frame, **taken)
