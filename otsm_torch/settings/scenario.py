"""The hardware of both ends, and its presets."""

from dataclasses import dataclass, fields

from otsm_torch.errors import InputError, check_choice, check_number, make_plain
from otsm_torch.settings.idle import idle_when, warn_changed

MAX_AMPLIFIER_DEPTH = 32
MAX_AMPLIFIER_ORDER = 15


@dataclass(frozen=True)
class Scenario:
    """The hardware of both ends, and the error of the CSI that some receivers are told. The default is ideal.

    `SCENARIOS` holds the paper's five, from 0, which is ideal, to 4. Each `tx_` field has an `rx_` twin.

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

    Example:
        >>> from dataclasses import replace
        >>> replace(SCENARIOS[4], name="no CFO", cfo_hz=0).timing_offset
        0.4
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

    def __post_init__(self) -> None:
        make_plain(self)
        limits = {
            "iq_gain_db": (-20, 20),
            "iq_phase_deg": (-90, 90),
            "dc_db": (-40, 40),
            "dc_phase_deg": (-360, 360),
            "phase_noise_deg2": (0, 1e4),
            "pa_depth": (0, MAX_AMPLIFIER_DEPTH),
            "pa_order": (0, MAX_AMPLIFIER_ORDER),
            "pa_backoff_db": (-10, 40),
            "cfo_hz": (-1e12, 1e12),
            "timing_offset": (-1, 1),
            "csi_error_variance": (0, 1),
        }
        for field in fields(self):
            if limit := limits.get(field.name.removeprefix("tx_").removeprefix("rx_")):
                check_number(field.name, getattr(self, field.name), *limit, whole=field.type is int)
        if not isinstance(self.pa_model, str | None):
            raise InputError(f"pa_model is {self.pa_model!r}; set it to the path of a fit.json.")
        object.__setattr__(self, "name", str(self.name))
        if self.name == Scenario.name:  # A changed preset keeps values that nobody gave.
            warn_changed(self)

    def idle(self) -> dict[str, str]:
        """The fields that have no effect beside the others, each with the reason."""
        return idle_when(
            (self.pa_model is not None, "pa_depth pa_order", "beside a pa_model"),
            (self.pa_model is None and not self.pa_order, "pa_depth pa_backoff_db", "while pa_order is 0"),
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


def scenario_of(scenario: Scenario | int) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    check_choice("scenario", scenario, range(len(SCENARIOS)))
    return SCENARIOS[scenario]
