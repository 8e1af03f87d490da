"""What a recording's own metadata says about its link."""

import json
import re
import warnings
from dataclasses import fields, replace
from typing import Any

from otsm_torch.errors import InputError, plain
from otsm_torch.formats import Recording
from otsm_torch.settings import FrameFormat
from otsm_torch.settings.frame import WAVEFORMS

KEY = "otsm:link"
# The preamble tells the QAM order, the spacing only sets the rate, and antennas are the receiver's own.
_NOT_STATED = ("qam", "subcarrier_spacing_hz", "rx_antennas", "shared_oscillator")
_USUAL = {field.name: field.default for field in fields(FrameFormat) if field.name not in _NOT_STATED}
_DESCRIPTION = re.compile(r"([A-Z_]+), \d+-QAM, ")  # all that earlier releases wrote of the link


def link_statement(frame: FrameFormat) -> dict[str, Any]:
    """The settings that are not the default ones."""
    return {key: value for key, value in frame.to_dict().items() if key in _USUAL and value != _USUAL[key]}


def _stated_link(recording: Recording) -> dict[str, Any]:
    """The transmitter's settings, as far as they are known."""
    top = recording.metadata.get("global", {})
    if isinstance(stated := top.get(KEY), dict):
        return _USUAL | {key: plain(value) for key, value in stated.items() if key in _USUAL}
    named = _DESCRIPTION.match(str(top.get("core:description"))) if "otsm:format" in top else None
    return {"waveform": named[1].lower()} if named and named[1].lower() in WAVEFORMS else {}


def other_settings(recording: Recording, frame: FrameFormat) -> dict[str, Any]:
    """Those in which the stated link differs from this one. The rate is left out, as a file may be played at any."""
    own, stated = frame.to_dict(), _stated_link(recording)
    return {key: value for key, value in stated.items() if key != "sample_rate_hz" and value != own[key]}


def settings_to_take(recording: Recording, frame: FrameFormat, *, with_rate: bool) -> dict[str, Any]:
    """The stated settings that this frame has left at their defaults. None if they make no frame of built-in parts."""
    stated, own = _stated_link(recording), vars(frame)
    taken = {key: value for key, value in stated.items() if own[key] == _USUAL[key] != value}
    if not with_rate or frame.subcarrier_spacing_hz is not None:
        taken.pop("sample_rate_hz", None)
    if any(isinstance(value, str) and "(" in value for value in stated.values()):  # It describes a user's own part.
        return {}
    try:
        with warnings.catch_warnings(action="ignore"):
            replace(frame, **taken)
    except InputError:
        return {}
    return taken


def as_overrides(settings: dict[str, Any]) -> str:
    texts = {
        key: value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
        for key, value in settings.items()
    }
    return " ".join(f"{'' if key == 'waveform' else 'link.'}{key}={text:.60}" for key, text in texts.items())
