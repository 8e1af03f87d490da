"""The analogue link's radios on a recording of any length, a window at a time."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from otsm_torch._compute.batched import phasor, power
from otsm_torch._compute.kernels import Array
from otsm_torch._compute.randomness import FrameRandom
from otsm_torch._compute.spectral import to_band
from otsm_torch.errors import InputError
from otsm_torch.impairments.oscillator import running_track
from otsm_torch.link import Impairments, Link, LinkState
from otsm_torch.link.analogue import RECORDED
from otsm_torch.link.radios import RX_PASSBAND, Radios, analogue_of
from otsm_torch.radio.survey import in_bursts
from otsm_torch.settings import ChannelModel, FrameFormat, Scenario

_WINDOW = 2**16
_MARGIN = 2**11  # samples on either side of a window, over which its seam fades to under -70 dB
_LONGEST_DELAY = 2**13
_CUT_SHARE = 0.01  # of the signal's power, which the Rx filter may take without a warning
Read = Callable[[int, int], Array]  # any count of samples from any start, with zeros outside


class AnalogueRun:
    """One set of paths, unbroken phases and one gain for the whole recording, which has unit power.

    A symbol lasts as long as the link's, or two samples if the recording is too slow for that.
    """

    def __init__(
        self,
        read: Read,
        length: int,
        rate_hz: float,
        frame: FrameFormat,
        channel: ChannelModel,
        scenario: Scenario,
        seed: int,
        gap_power: float = 0.0,
    ) -> None:
        frame = replace(frame, sample_rate_hz=min(frame.sample_rate_hz, rate_hz / RECORDED), subcarrier_spacing_hz=None)
        self._radios = Radios(frame, channel.carrier_hz, rate_hz / frame.sample_rate_hz, 0)
        self._radios.check(scenario, channel, 0)
        self._read, self._length, self._random = read, length, FrameRandom(seed, "impair", 0, 1)
        self._values = Impairments.of(scenario)
        self._paths = Link(frame, channel, checks_power=False).draw_paths(self._random)
        self._scenario, self._clock = scenario, 1 + 1e-6 * scenario.clock_error_ppm
        longest = math.ceil((float(self._paths.delays.max()) + 2) * self._radios.symbol_samples)
        if longest > _LONGEST_DELAY:
            raise InputError(
                f"The channel's delays reach {longest} of the recording's samples, over the limit of {_LONGEST_DELAY}. "
                "Raise link.sample_rate_hz, or lower link.max_delay."
            )
        self._margin = _MARGIN + 2 * longest
        self._block = _WINDOW - 2 * self._margin
        self._gain = self._measured_gain(gap_power)

    def fast(self, samples: int) -> int:
        """A count of the recording's samples at the analogue rate."""
        return samples * self._scenario.oversampling // RECORDED

    def _phase(self, end: str, start: int) -> Tensor:
        density = self._radios.phase_density(getattr(self._values, end), getattr(analogue_of(self._values), end))
        if density is None:
            return torch.zeros(1, self.fast(_WINDOW), dtype=torch.float64)
        rate_hz, hop = self._radios.rate_hz * self._scenario.oversampling / RECORDED, self.fast(_WINDOW)
        return running_track(density, rate_hz, self._random.branch(f"{end} phase"), self.fast(start), hop, hop)

    def _amplified(self, start: int) -> tuple[Tensor, Tensor]:
        """A window of the recording, and the amplifier's output for it."""
        samples, phase = torch.from_numpy(self._read(start, _WINDOW))[None], self._phase("tx", start)
        state = LinkState(self._values, self._paths, self._paths.gains, phase, phase, phase[:, 0])
        return samples, self._radios.transmit(samples, state)

    def _measured_gain(self, gap_power: float) -> float:
        """Over the bursts."""
        given = sent = cut = whole = 0.0
        kept = torch.arange(self._margin, self._margin + self._block)
        for first in range(0, self._length, self._block):
            samples, amplified = self._amplified(first - self._margin)
            bursts = torch.from_numpy(in_bursts(samples.numpy(), gap_power))
            loud, spectrum = kept[bursts[kept]], power(to_band(samples))[0]
            given += float(power(samples[0, loud]).sum())
            sent += float(power(amplified[0, loud * self._scenario.oversampling // RECORDED]).sum())
            edge = round((0.5 - RX_PASSBAND) * _WINDOW)
            cut, whole = cut + float(spectrum[:edge].sum() + spectrum[-edge:].sum()), whole + float(spectrum.sum())
        if cut > _CUT_SHARE * whole:
            warnings.warn(
                f"The receiver's filter passes {2 * RX_PASSBAND:.0%} of the recording's band, and so takes "
                f"{cut / whole:.0%} of this signal. Record or transmit it at a higher sample rate.",
                stacklevel=1,
            )
        return math.sqrt(given / max(sent, 1e-300))

    def _sent(self, start: int) -> Tensor:
        return self._gain * self._amplified(start)[1]

    def transmitted(self) -> Iterator[Array]:
        """What the antenna sends, at the analogue rate."""
        for first in range(0, self._length, self._block):
            kept = self._sent(first - self._margin)[0, self.fast(self._margin) :]
            yield kept[: self.fast(min(self._block, self._length - first))].numpy()

    def _noise(self, start: int) -> Tensor:
        pages = self._random.at([(start // _WINDOW + k) % 2**63 for k in range(2)]).normal("noise", _WINDOW)
        return pages.view(1, -1)[:, start % _WINDOW :][:, :_WINDOW].to(torch.complex128)

    def received(self, noise_variance: float, sent: Read | None = None) -> Iterator[Array]:
        """The ADC's samples, with this noise on each. `sent` reads what takes the place of `transmitted`."""
        radios, frame, scenario = self._radios, self._radios.frame, self._scenario
        adc, length = analogue_of(self._values).rx.converter, round(self._length * self._clock)
        for first in range(0, length, self._block):
            due = (first - self._margin) / self._clock
            start = 2 * math.floor(due / 2)  # on the transmitter's clock, and a whole analogue sample too
            symbols = start / radios.symbol_samples
            turn = phasor(2 * math.pi * self._paths.dopplers * symbols / (frame.delay_bins * frame.sequency_bins))
            timing = self._values.timing_offset + (due - start) / radios.symbol_samples
            phase = self._phase("rx", start) + 2 * math.pi * scenario.cfo_hz * start / radios.rate_hz
            state = LinkState(
                replace(self._values, timing_offset=timing),
                replace(self._paths, gains=self._paths.gains * turn),
                self._paths.gains,
                phase,
                phase,
                timing.new_tensor([noise_variance / radios.symbol_samples]),
            )
            window = (
                self._sent(start)
                if sent is None
                else torch.from_numpy(sent(self.fast(start), self.fast(_WINDOW)))[None]
            )
            sampled = radios.receive(radios.propagate(window, state, self._noise(start)), state)
            yield adc(sampled[:, self._margin :][:, : min(self._block, length - first)])[0].numpy()
