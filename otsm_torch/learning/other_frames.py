"""The frames that a receiver for any frame trains on, in place of the link's own."""

from dataclasses import replace
from typing import Any

from otsm_torch.settings import ChannelModel, FrameFormat

_EVA_DELAY = 26  # samples at 10 MHz
_LONG_CODE = {"code": "5g", "codeword_bits": "frame"}
_SHORT: tuple[dict[str, Any], ...] = (
    {},
    {"waveform": "otfs"},
    _LONG_CODE,
    {"waveform": "otfs", "pilot_excess_db": -3},
    {"waveform": "ofdm"},
    {"layout": "superimposed", "pilot_share": 0.08},
    {"layout": "superimposed", "waveform": "otfs", "pilot_share": 0.14, **_LONG_CODE},
    {"layout": "superimposed", "waveform": "cp_ofdm"},
    {"layout": "unique_word"},
    {"layout": "unique_word", "waveform": "otfs"},
    {"layout": "unique_word", "guard_rows": 4, "pilot_share": 0.12},
    {"waveform": "afdm"},
    {"waveform": "cp_ofdm", "layout": "dmrs"},
    {"waveform": "cp_ofdm", "layout": "dmrs", "dmrs_symbols": 3, "sequency_bins": 28, **_LONG_CODE},
    {"waveform": "dft_s_ofdm"},
    {"waveform": "dft_s_ofdm", "sequency_bins": 42, "guard_rows": 6},
    {"delay_bins": 32, "sequency_bins": 32},
    {"layout": "unique_word", "delay_bins": 128, "sequency_bins": 16, "max_delay": 10},
)
LONGEST_BLOCK = 128
_LONG_BLOCKS = {"delay_bins": LONGEST_BLOCK, "sequency_bins": 32}
_WITH_EVA_DELAYS: tuple[dict[str, Any], ...] = (
    {"layout": "superimposed", "pilot_share": 0.15},
    {"waveform": "afdm", "pilot_excess_db": -6},
    {**_LONG_BLOCKS, "pilot_excess_db": -6},
    {**_LONG_BLOCKS, "waveform": "cp_ofdm", "layout": "dmrs", "guard_rows": 28},
    {**_LONG_BLOCKS, "waveform": "dft_s_ofdm", "guard_rows": 28},
)
# What lies past these is far from every frame above.
SIZE_RANGES = {"delay_bins": (16, 256), "sequency_bins": (8, 256), "max_delay": (0, 2 * _EVA_DELAY)}


def other_link(choice: float, frame: FrameFormat, channel: ChannelModel) -> tuple[FrameFormat, ChannelModel]:
    """The one that a uniform number chooses. It keeps the link's sample rate, antennas, speed and carrier."""
    index, rate_hz = int(choice * (len(_SHORT) + len(_WITH_EVA_DELAYS))), frame.sample_rate_hz
    kept: dict[str, Any] = {key: getattr(frame, key) for key in ("sample_rate_hz", "rx_antennas", "shared_oscillator")}
    uniform = ChannelModel(speed_kmh=channel.speed_kmh, carrier_hz=channel.carrier_hz)
    if index < len(_SHORT):
        return FrameFormat(**kept, **_SHORT[index]), uniform
    powers_db, delays_ns = uniform.table
    stretched_ns = tuple(delay * FrameFormat.sample_rate_hz / rate_hz for delay in delays_ns)
    eva = replace(uniform, profile="custom", delays="profile", powers_db=powers_db, delays_ns=stretched_ns)
    return FrameFormat(**kept, max_delay=_EVA_DELAY, **_WITH_EVA_DELAYS[index - len(_SHORT)]), eva
