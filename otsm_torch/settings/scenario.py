"""The hardware of both ends, and its presets."""

import math
import re
from dataclasses import dataclass, fields
from typing import Any

from otsm_torch.errors import InputError, check_choice, check_number, check_numbers, make_plain, plain, suggest
from otsm_torch.settings.masks import Mask, checked_mask
from otsm_torch.settings.no_effect import idle_when, warn_changed

MAX_AMPLIFIER_DEPTH = 32
MAX_AMPLIFIER_ORDER = 15
MAX_BRANCH_TAPS = 33
MAX_CLOCK_ERROR_PPM = 1000
MAX_CONVERTER_BITS = 24
SALEH = (2.1587, 1.1517, 4.0033, 9.1040)  # alpha and beta of the AM/AM curve, and of the AM/PM curve
# Each holds for the same field at the other end too.
LIMITS = {
    "iq_gain_db": (-20, 20),
    "iq_phase_deg": (-90, 90),
    "iq_skew": (-0.5, 0.5),
    "dc_db": (-40, 40),
    "dc_phase_deg": (-360, 360),
    "phase_noise_deg2": (0, 1e4),
    "pa_depth": (0, MAX_AMPLIFIER_DEPTH),
    "pa_order": (0, MAX_AMPLIFIER_ORDER),
    "pa_backoff_db": (-10, 40),
    "pa_smoothness": (0.5, 100),
    "pa_am_pm_deg": (-180, 180),
    "cfo_hz": (-1e12, 1e12),
    "timing_offset": (-1, 1),
    "csi_error_variance": (0, 1),
    "oversampling": (4, 16),
    "clock_error_ppm": (-MAX_CLOCK_ERROR_PPM, MAX_CLOCK_ERROR_PPM),
    "bits": (0, MAX_CONVERTER_BITS),
    "headroom_db": (-10, 60),
}


def check_saleh(name: str, values: Any) -> None:
    if not isinstance(values := plain(values), tuple) or len(values) != len(SALEH):
        raise InputError(f"{name} must be alpha and beta of AM/AM, and then of AM/PM, such as {list(SALEH)}.")
    for place, value in enumerate(values):
        check_number(f"Entry {place + 1} of {name}", value, -1e3 if place == 2 else 1e-3, 1e3)


def check_branch_filter(name: str, taps: Any) -> None:
    """No taps mean no filter."""
    if (taps := plain(taps)) != ():
        check_numbers(name, taps, -10, 10, MAX_BRANCH_TAPS)
        if abs(sum(taps)) < 0.01:
            raise InputError(f"{name} passes nothing at the carrier. Give taps whose sum is near 1.")


@dataclass(frozen=True)
class Scenario:
    """The hardware of both ends, and the error of the CSI that some receivers are told. The default is ideal.

    `SCENARIOS` holds the paper's five, from 0, which is ideal, to 4. `PRESETS` holds them by name, with "clean",
    "typical" and "cheap" on the analogue link. Each `tx_` field has an `rx_` counterpart, and each `dac_` field an
    `adc_` one. The fields after `analogue` need that link.

    Attributes:
        name: For tables and plots.
        tx_iq_gain_db: The gain of the Q branch over the I branch.
        tx_iq_phase_deg: The paper's phi, which is twice the quadrature error.
        tx_dc_db: The DC offset is 10^(dB/20) - 1 of the nominal RMS amplitude, so 0 is none.
        tx_dc_phase_deg: Its phase.
        tx_phase_noise_deg2: The variance of the Wiener step, in deg^2 a sample.
        pa_depth: The amplifier's memory, in samples.
        pa_order: Its polynomial's order; 0 is linear.
        pa_backoff_db: Its saturation over unit power.
        pa_model: A fit.json of `otsm fit-pa`, in place of depth and order.
        cfo_hz: The carrier frequency offset.
        timing_offset: In samples, from -1 to 1.
        csi_error_variance: The paper's b^2, for each path.
        pa_kind: "polynomial", "rapp" or "saleh".
        pa_smoothness: Rapp's p.
        pa_am_pm_deg: The phase rotation that Rapp's amplifier tends to; at saturation it has half of it.
        pa_saleh: Saleh's alpha and beta of AM/AM, and then of AM/PM.
        analogue: Whether to simulate the pulses and the radios, in place of the paper's link at the symbol rate.
        oversampling: The samples a symbol at which oscillators and amplifiers run.
        tx_iq_skew: The delay of the Q branch after the I branch, in symbols.
        tx_i_filter: The I branch's real taps, at two samples a symbol.
        tx_q_filter: The Q branch's.
        tx_phase_mask: Pairs of an offset in Hz and a level in dBc/Hz, or the name of a 3GPP model.
        lna_backoff_db: The saturation of the receiver's amplifier over the mean received power, or None.
        dac_bits: Of each branch; 0 is ideal.
        dac_headroom_db: The full scale over the RMS amplitude of a branch.
        adc_gain_control: Whether that RMS is the frame's own, or the mean over all channels.
        clock_error_ppm: How much faster the receiver's sample clock runs.
        dpd: A predistorter of `otsm fit-dpd`, before the DAC.

    Example:
        >>> from dataclasses import replace
        >>> replace(SCENARIOS[4], name="no CFO", cfo_hz=0).timing_offset
        0.4
        >>> replace(PRESETS["clean"], tx_phase_mask=[[1e3, -80], [1e6, -120]], adc_bits=10).analogue
        True
    """

    name: str = "custom"
    tx_iq_gain_db: float = 0.0
    tx_iq_phase_deg: float = 0.0
    tx_dc_db: float = 0.0
    tx_dc_phase_deg: float = 0.0
    tx_phase_noise_deg2: float = 0.0
    pa_depth: int = 0
    pa_order: int = 0
    pa_backoff_db: float = 18.0
    pa_model: str | None = None
    rx_iq_gain_db: float = 0.0
    rx_iq_phase_deg: float = 0.0
    rx_dc_db: float = 0.0
    rx_dc_phase_deg: float = 0.0
    rx_phase_noise_deg2: float = 0.0
    cfo_hz: float = 0.0
    timing_offset: float = 0.0
    csi_error_variance: float = 0.0
    pa_kind: str = "polynomial"
    pa_smoothness: float = 2.0
    pa_am_pm_deg: float = 30.0
    pa_saleh: tuple[float, ...] = SALEH
    analogue: bool = False
    oversampling: int = 4
    tx_iq_skew: float = 0.0
    tx_i_filter: tuple[float, ...] = ()
    tx_q_filter: tuple[float, ...] = ()
    tx_phase_mask: Mask | None = None
    rx_iq_skew: float = 0.0
    rx_i_filter: tuple[float, ...] = ()
    rx_q_filter: tuple[float, ...] = ()
    rx_phase_mask: Mask | None = None
    lna_backoff_db: float | None = None
    dac_bits: int = 0
    dac_headroom_db: float = 16.0
    adc_bits: int = 0
    adc_headroom_db: float = 16.0
    adc_gain_control: bool = True
    clock_error_ppm: float = 0.0
    dpd: str | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        for field in fields(self):
            if limit := LIMITS.get(re.sub("^(tx|rx|dac|adc)_", "", field.name)):
                check_number(field.name, getattr(self, field.name), *limit, whole=field.type is int)
        if not isinstance(self.pa_model, str | None):
            raise InputError(f"pa_model is {self.pa_model!r}; set it to the path of a fit.json.")
        if not isinstance(self.dpd, str | None):
            raise InputError(f"dpd is {self.dpd!r}; set it to the folder that otsm fit-dpd wrote.")
        check_choice("pa_kind", self.pa_kind, ("polynomial", "rapp", "saleh"))
        check_saleh("pa_saleh", self.pa_saleh)
        self._check_analogue()
        object.__setattr__(self, "name", str(self.name))
        if self.name == Scenario.name:  # A changed preset keeps values that nobody gave.
            warn_changed(self)

    def _check_analogue(self) -> None:
        for name in ("analogue", "adc_gain_control"):
            check_choice(name, getattr(self, name), (True, False))
        for name in ("tx_i_filter", "tx_q_filter", "rx_i_filter", "rx_q_filter"):
            check_branch_filter(name, getattr(self, name))
        for name in ("tx_phase_mask", "rx_phase_mask"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checked_mask(name, getattr(self, name)))
        if self.lna_backoff_db is not None:
            check_number("lna_backoff_db", self.lna_backoff_db, *LIMITS["pa_backoff_db"])
        names = [field.name for field in fields(self)]
        for name in () if self.analogue else names[names.index("analogue") :]:
            if getattr(self, name) != getattr(Scenario, name):
                raise InputError(
                    f"{name} needs the analogue link. Set scenario.analogue=true, or start from scenario=clean."
                )

    @property
    def amplifier(self) -> str:
        """What the amplifier is: "linear", "fitted", or its `pa_kind`."""
        if self.pa_model is not None:
            return "fitted"
        return "linear" if self.pa_kind == "polynomial" and not self.pa_order else self.pa_kind

    def idle(self) -> dict[str, str]:
        """The fields that have no effect beside the others, each with the reason."""
        return idle_when(
            (self.amplifier == "fitted", "pa_depth pa_order pa_kind", "beside a pa_model"),
            (self.amplifier in ("rapp", "saleh"), "pa_depth pa_order", f"with pa_kind={self.pa_kind}"),
            (self.amplifier == "linear", "pa_depth pa_backoff_db", "while pa_order is 0"),
            (self.amplifier != "rapp", "pa_smoothness pa_am_pm_deg", "without pa_kind=rapp"),
            (self.amplifier != "saleh", "pa_saleh", "without pa_kind=saleh"),
            (not self.dac_bits, "dac_headroom_db", "while dac_bits is 0"),
            (not self.adc_bits, "adc_headroom_db adc_gain_control", "while adc_bits is 0"),
            (self.pa_depth > self.pa_order, "pa_depth", "past pa_order, as each lag has one order less"),
            (not self.tx_dc_db, "tx_dc_phase_deg", "while tx_dc_db is 0"),
            (not self.rx_dc_db, "rx_dc_phase_deg", "while rx_dc_db is 0"),
        )


def _preset(
    number: int, iq: tuple[float, float], dc_db: float, walk: float, pa: tuple[int, int, float], cfo_hz: float
) -> Scenario:
    mixer = (*iq, dc_db, 0.0, walk)
    return Scenario(str(number), *mixer, *pa, None, *mixer, cfo_hz, number / 10, 0.001)


SCENARIOS = (
    Scenario("0"),
    _preset(1, (0.3, 1.0), 0.7, 0.1, (2, 2, 18.0), 15e3),
    _preset(2, (0.8, 2.0), 1.2, 0.8, (3, 4, 15.0), 20e3),
    _preset(3, (1.3, 3.0), 1.8, 1.6, (4, 6, 12.0), 25e3),
    _preset(4, (2.0, 4.0), 2.5, 3.0, (5, 8, 9.0), 30e3),
)


def _radios(name: str, share: float, leak: float, mask: Mask, backoff_db: float, adc_bits: int) -> Scenario:
    """With this share of a cheap pair's IQ imbalance and carrier offset."""
    both = {"dc_db": round(20 * math.log10(1 + leak), 6), "phase_mask": mask}
    tx = both | {"iq_gain_db": share, "iq_phase_deg": 8 * share, "iq_skew": 0.02 * share, "dc_phase_deg": 90.0}
    rx = both | {"iq_gain_db": -share, "iq_phase_deg": -8 * share, "iq_skew": -0.1 * share, "dc_phase_deg": -90.0}
    mixers: dict[str, Any] = {
        f"{end}_{key}": value for end, own in (("tx", tx), ("rx", rx)) for key, value in own.items()
    }
    return Scenario(
        name, analogue=True, pa_kind="rapp", pa_backoff_db=backoff_db, cfo_hz=-20e3 * share, adc_bits=adc_bits, **mixers
    )


PRESETS = {
    scenario.name: scenario
    for scenario in (
        *SCENARIOS,
        Scenario("clean", analogue=True),
        _radios("typical", 0.25, 0.02, ((1e4, -87.0), (1e5, -91.0), (1e6, -119.0), (1e7, -137.0)), 12.0, 10),
        _radios("cheap", 1.0, 0.1, "r1_163984_a", 6.0, 8),
    )
}


def scenario_of(scenario: Scenario | int | str, key: str = "scenario") -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if str(scenario := plain(scenario)) not in PRESETS:
        raise InputError(f"{key} cannot be {scenario!r}. {suggest(scenario, PRESETS)}")
    return PRESETS[str(scenario)]
