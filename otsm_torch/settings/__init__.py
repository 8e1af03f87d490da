"""What describes a link: its frame, its channel and its hardware. Each is checked on construction."""

from otsm_torch.settings.channel import TDL_PROFILES, ChannelModel, check_guard
from otsm_torch.settings.code import CODEWORD_BITS
from otsm_torch.settings.frame import (
    EBN0_RANGE_DB,
    MAX_DELAY,
    QAM_ORDERS,
    WAVEFORMS,
    FrameFormat,
    check_batch,
    short_name,
)
from otsm_torch.settings.no_effect import idle_when, warn_no_effect
from otsm_torch.settings.scenario import (
    MAX_AMPLIFIER_DEPTH,
    MAX_AMPLIFIER_ORDER,
    PRESETS,
    SCENARIOS,
    Scenario,
    scenario_of,
)

__all__ = [
    "CODEWORD_BITS",
    "EBN0_RANGE_DB",
    "MAX_AMPLIFIER_DEPTH",
    "MAX_AMPLIFIER_ORDER",
    "MAX_DELAY",
    "PRESETS",
    "QAM_ORDERS",
    "SCENARIOS",
    "TDL_PROFILES",
    "WAVEFORMS",
    "ChannelModel",
    "FrameFormat",
    "Scenario",
    "check_batch",
    "check_guard",
    "idle_when",
    "scenario_of",
    "short_name",
    "warn_no_effect",
]
