"""Settings and quantities in words, for plots."""

import re
from dataclasses import fields
from typing import Any

from otsm_torch.settings import ChannelModel, FrameFormat, Scenario

_UNITS = {"db": "dB", "hz": "Hz", "deg": "deg", "deg2": "deg²", "kmh": "km/h", "ns": "ns", "rad": "rad"}
_WORDS = {"tx": "Tx", "rx": "Rx", "pa": "PA", "imag": "imaginary"} | {
    word: word.upper() for word in ("iq", "dc", "cfo", "csi", "snr", "qam")
}
_WHOLE = {"timing_offset": ("timing offset", "samples"), "max_delay": ("largest delay", "samples")}
_SETTINGS = "|".join(["scenario", *(f.name for kind in (FrameFormat, ChannelModel, Scenario) for f in fields(kind))])


def as_text(label: Any) -> str:
    """So that Matplotlib takes no part of it for mathematics."""
    return str(label).replace("$", r"\$")


def _name_and_unit(key: str) -> tuple[str, str]:
    if key in _WHOLE:
        return _WHOLE[key]
    words = re.sub(r"^([tr]x)(\d+)_", lambda stage: f"{stage[1]}_stage {int(stage[2]) + 1}_", key).split("_")
    unit = _UNITS[words.pop()] if len(words) > 1 and words[-1] in _UNITS else ""
    return " ".join(_WORDS.get(word, word) for word in words), unit


def axis_label(key: str) -> str:
    """
    >>> axis_label("link.speed_kmh"), axis_label("rx_iq_gain_db"), axis_label("level.cfo")
    ('Speed (km/h)', 'Rx IQ gain (dB)', 'CFO as in scenario')
    """
    name, unit = _name_and_unit(key.rpartition(".")[2])
    name += " as in scenario" if key.startswith("level.") else f" ({unit})" if unit else ""
    return as_text(name[:1].upper() + name[1:])


def waveform_label(name: str) -> str:
    return name.upper().replace("_", "-").replace("DFT-S-", "DFT-s-")


def case_label(label: str) -> str:
    """A case with no label of its own is labelled with its settings.

    >>> case_label("speed_kmh=30, waveform=ofdm")
    'speed 30 km/h, waveform ofdm'
    """

    def words(setting: re.Match[str]) -> str:
        name, unit = _name_and_unit(setting[1])
        return f"{name} {setting[2]} {unit}".strip()

    return as_text(re.sub(rf"\b({_SETTINGS})=([^\s,]+)", words, label))
