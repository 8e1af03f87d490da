"""Either link on a recording of any length, a window at a time."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count

import torch
from torch import Tensor

from otsm_torch._compute import Array, FrameRandom, phasor, power, to_band
from otsm_torch._compute.antennas import antenna_stream, of_antenna
from otsm_torch.errors import InputError
from otsm_torch.impairments import PhaseNoise
from otsm_torch.impairments.oscillator import running_track
from otsm_torch.link import Impairments, Link, LinkState
from otsm_torch.link.analogue import RECORDED
from otsm_torch.link.antennas import hardware_at, oscillator_stream
from otsm_torch.link.radios import RX_PASSBAND, Radios, analogue_of
from otsm_torch.radio.survey import in_bursts
from otsm_torch.settings import Scenario

_BLOCK, _CONTEXT = 2**15, 256  # at the symbol rate. The context exceeds the longest channel and amplifier memory.
_WINDOW = 2**16  # on the analogue link
_MARGIN = 2**11  # samples on either side of a window, over which its seam fades to under -70 dB
_LONGEST_DELAY = 2**13
_CUT_SHARE = 0.01  # of the signal's power, which the Rx filter may take without a warning
Read = Callable[[int, int], Array]  # any count of samples from any start, with zeros outside
Extent = Callable[[int], int]  # how many there are of so many first samples. A stream tells only once they have come.


class LongLink(ABC):
    """One set of paths and unbroken phases for a whole recording, which has unit power. It ends at one antenna."""

    def __init__(
        self, read: Read, extent: Extent, link: Link, scenario: Scenario, random: FrameRandom, antenna: int
    ) -> None:
        self._read, self._extent, self._link, self._scenario = read, extent, link, scenario
        self._values = hardware_at(antenna, Impairments.of(scenario), link.frame)
        self._paths = of_antenna(link.draw_paths(random), antenna, link.frame.rx_antennas)
        own = {"rx": oscillator_stream(antenna, random, link.frame), "noise": antenna_stream(random, antenna)}
        self._random = {"tx": random} | own

    @abstractmethod
    def transmitted(self) -> Iterator[Array]:
        """What the antenna sends."""

    @abstractmethod
    def received(self, noise_variance: float, sent: Read | None = None) -> Iterator[Array]:
        """The receiver's samples, with this noise on each. `sent` reads what takes the place of `transmitted`."""

    def _blocks(self, size: int, clock: float = 1.0) -> Iterator[tuple[int, int]]:
        """The first sample and the length of each, on a clock that is so much faster."""
        for first in count(0, size):
            if (length := min(size, round(self._extent(math.ceil((first + size) / clock) + 1) * clock) - first)) <= 0:
                return
            yield first, length

    def _state(self, symbols: float, tx_phase_rad: Tensor, rx_phase_rad: Tensor, noise_variance: float) -> LinkState:
        """For a window that starts so many symbols in. The Dopplers and the carrier offset have rotated by then."""
        frame, paths = self._link.frame, self._paths
        gains = paths.gains * phasor(2 * math.pi * paths.dopplers * symbols / (frame.delay_bins * frame.sequency_bins))
        rx_phase_rad = rx_phase_rad + 2 * math.pi * float(self._values.cfo_hz) * symbols / frame.sample_rate_hz
        noise = paths.delays.new_tensor([noise_variance])
        return LinkState(self._values, replace(paths, gains=gains), 0 * gains, tx_phase_rad, rx_phase_rad, noise)


class LongSymbolRateLink(LongLink):
    """Each of the recording's samples counts as a symbol."""

    def _windows(self, read: Read, noise_variance: float) -> Iterator[tuple[Tensor, LinkState, Tensor, slice]]:
        """The samples, the state and the noise of each window, and the part of it that is kept."""
        window, walked = slice(_BLOCK - _CONTEXT, 2 * _BLOCK + _CONTEXT), torch.zeros((), dtype=torch.complex128)
        for block, (first, length) in enumerate(self._blocks(_BLOCK)):
            of_tx, of_rx, noise = (
                self._random[part].at(range(block, block + 3)).normal(name, _BLOCK).to(torch.complex128).view(1, -1)
                for part, name in (("tx", "phase"), ("rx", "phase"), ("noise", "noise"))
            )
            steps = torch.complex(of_tx.real, of_rx.imag)
            steps[0, 0] += walked
            walked = steps[0, :_BLOCK].sum()
            tx_phase_rad = PhaseNoise.track(steps.real, 2 * self._scenario.tx_phase_noise_deg2)[:, window]
            rx_phase_rad = PhaseNoise.track(steps.imag, 2 * self._scenario.rx_phase_noise_deg2)[:, window]
            state = self._state(first - _CONTEXT, tx_phase_rad, rx_phase_rad, noise_variance)
            samples = torch.from_numpy(read(first - _CONTEXT, _BLOCK + 2 * _CONTEXT))[None]
            yield samples, state, noise[:, window], slice(_CONTEXT, _CONTEXT + length)

    def transmitted(self) -> Iterator[Array]:
        for samples, state, _, kept in self._windows(self._read, 0.0):
            yield self._link.transmit(samples, state)[0, kept].numpy()

    def received(self, noise_variance: float, sent: Read | None = None) -> Iterator[Array]:
        for samples, state, noise, kept in self._windows(sent or self._read, noise_variance):
            radiated = samples if sent else self._link.transmit(samples, state)
            yield self._link.receive(self._link.propagate(radiated, state, noise), state)[0, kept].numpy()


class LongAnalogueLink(LongLink):
    """The whole recording has the gain of its first `measured` samples. Windows under `gap_power` do not count."""

    def __init__(
        self,
        read: Read,
        extent: Extent,
        link: Link,
        scenario: Scenario,
        random: FrameRandom,
        antenna: int,
        rate_hz: float,
        gap_power: float,
        measured: int,
    ) -> None:
        self._radios = Radios(link.frame, link.channel_model.carrier_hz, rate_hz / link.frame.sample_rate_hz, 0)
        self._radios.check(scenario, link.channel_model, 0)
        super().__init__(read, extent, link, scenario, random, antenna)
        self._clock = 1 + 1e-6 * scenario.clock_error_ppm
        longest = math.ceil((float(self._paths.delays.max()) + 2) * self._radios.symbol_samples)
        if longest > _LONGEST_DELAY:
            raise InputError(
                f"The channel's delays reach {longest} of the recording's samples, over the limit of {_LONGEST_DELAY}. "
                "Raise link.sample_rate_hz, or lower link.max_delay."
            )
        self._margin = _MARGIN + 2 * longest
        self._block = _WINDOW - 2 * self._margin
        self._gain = self._measured_gain(gap_power, measured)

    def fast(self, samples: int) -> int:
        """A count of the recording's samples at the analogue rate."""
        return samples * self._scenario.oversampling // RECORDED

    def _phase(self, end: str, start: int) -> Tensor:
        density = self._radios.phase_density(getattr(self._values, end), getattr(analogue_of(self._values), end))
        if density is None:
            return torch.zeros(1, self.fast(_WINDOW), dtype=torch.float64)
        rate_hz, hop = self._radios.rate_hz * self._scenario.oversampling / RECORDED, self.fast(_WINDOW)
        return running_track(density, rate_hz, self._random[end].branch(f"{end} phase"), self.fast(start), hop, hop)

    def _amplified(self, start: int) -> tuple[Tensor, Tensor]:
        """A window of the recording, and the amplifier's output for it."""
        samples, phase = torch.from_numpy(self._read(start, _WINDOW))[None], self._phase("tx", start)
        return samples, self._radios.transmit(samples, self._state(0, phase, phase, 0.0))

    def _measured_gain(self, gap_power: float, length: int) -> float:
        """Over the bursts."""
        given = sent = cut = whole = 0.0
        kept = torch.arange(self._margin, self._margin + self._block)
        for first in range(0, length, self._block):
            samples, amplified = self._amplified(first - self._margin)
            bursts = torch.from_numpy(in_bursts(samples.numpy(), gap_power))
            in_burst, spectrum = kept[bursts[kept]], power(to_band(samples))[0]
            given += float(power(samples[0, in_burst]).sum())
            sent += float(power(amplified[0, in_burst * self._scenario.oversampling // RECORDED]).sum())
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
        for first, length in self._blocks(self._block):
            kept = self._sent(first - self._margin)[0, self.fast(self._margin) :]
            yield kept[: self.fast(length)].numpy()

    def _noise(self, start: int) -> Tensor:
        pages = self._random["noise"].at([(start // _WINDOW + k) % 2**63 for k in range(2)]).normal("noise", _WINDOW)
        return pages.view(1, -1)[:, start % _WINDOW :][:, :_WINDOW].to(torch.complex128)

    def received(self, noise_variance: float, sent: Read | None = None) -> Iterator[Array]:
        radios, adc = self._radios, analogue_of(self._values).rx.converter
        for first, length in self._blocks(self._block, self._clock):
            due = (first - self._margin) / self._clock
            start = 2 * math.floor(due / 2)  # on the transmitter's clock, and a whole analogue sample too
            phase, per_symbol = self._phase("rx", start), radios.symbol_samples
            state = self._state(start / per_symbol, phase, phase, noise_variance / per_symbol)
            timing = self._values.timing_offset + (due - start) / per_symbol
            state = replace(state, impairments=replace(self._values, timing_offset=timing))
            window = torch.from_numpy(sent(self.fast(start), self.fast(_WINDOW)))[None] if sent else self._sent(start)
            sampled = radios.receive(radios.propagate(window, state, self._noise(start)), state)
            yield adc(sampled[:, self._margin :][:, :length])[0].numpy()
