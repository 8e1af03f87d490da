"""The CSI of the analogue link: taps at the symbol rate, and what they leave out."""

import math
from dataclasses import replace
from functools import cached_property

import scipy.fft
import torch
from torch import Tensor, nn

from otsm_torch._compute import FrameRandom, band_response, from_band, mean_power, phasor, power, to_band
from otsm_torch.channels import Paths
from otsm_torch.channels.doubly_spread import apply_taps
from otsm_torch.csi.base import Csi, OracleCsi
from otsm_torch.impairments import MixerValues
from otsm_torch.link import AnalogueEnd, Link, LinkState
from otsm_torch.link.analogue import ADDED_TAPS, RECORDED
from otsm_torch.link.pulse import pulse
from otsm_torch.link.radios import analogue_of

# Taps kept before 0 and after l_max. The pulse's tails beyond them hold under -40 dB, and count as noise.
_TAIL = 4
_SPAN = 96  # symbols that hold both pulses and the branches' filters
_TX_REACH, _TX_RIDGE = 16, 1e-4  # of a measured transmitter's filters, in samples on either side


class AnalogueCsi(Csi):
    """The taps follow from the filters and the paths. A frame of known data, sent without noise, measures the rest:
    the amplifiers' gain, and the power of all that is not linear.

    With `undone` the model is of the samples that `Link.undo_receive` leaves, and else of the retimed ones.
    """

    def __init__(
        self, link: Link, state: LinkState, paths: Paths, *, joins_blocks: bool = False, undone: bool = False
    ) -> None:
        frame, self._undone = link.frame, undone
        self._link, self._state = link, replace(state, paths=paths)
        self.reach = frame.max_delay + ADDED_TAPS
        joined = joins_blocks and frame.zero_rows < self.reach and not frame.cyclic
        spare = _TAIL if joined else max(0, frame.zero_rows - frame.max_delay) // 2
        # The outer taps may reach into the next block's outer taps, but not out of a cyclic prefix.
        self.first_lag, last = -min(_TAIL, spare + 2 * (not frame.cyclic)), frame.max_delay + min(_TAIL, spare + 2)
        self._lags = torch.arange(self.first_lag, last + 1).to(paths.delays)
        self._length = RECORDED * scipy.fft.next_fast_len(frame.max_delay + _SPAN, real=True)
        values, analogue = state.impairments, analogue_of(state.impairments)
        self._pulse = band_response(torch.from_numpy(pulse(RECORDED)).to(paths.delays), self._length)
        self._rx = (self._pulse[None], 0 * self._pulse[None]) if undone else self._responses(values.rx, analogue.rx)
        data = FrameRandom(0, "format", 0, 1).normal("probe", frame.sequency_bins * frame.data_rows).to(paths.gains)
        data = data.view(1, frame.sequency_bins, -1) / mean_power(data).sqrt()
        if frame.data_symbols < data.numel():
            data = link.framer.waveform(link.framer.symbol_map.masked(data))
        self._pilots, self._probe = (link.framer.assemble(d).expand(len(paths.gains), -1) for d in (0 * data, data))
        opaque = values.amplifier.behaviour is not None or values.amplifier.predistortion is not None
        self._tx = self._measured_responses() if opaque else self._responses(values.tx, analogue.tx)

    def _responses(self, mixer: MixerValues, end: AnalogueEnd) -> tuple[Tensor, Tensor]:
        """What the pulse and the branches do to a signal and to its conjugate: their answers to 1 and to j."""
        flat, mixer = torch.ones_like(self._pulse).expand(len(mixer.dc), -1), replace(mixer, dc=0 * mixer.dc)
        one, j = (self._link.analogue.radios.mix(rotation * flat, self._length, mixer, end) for rotation in (1, 1j))
        return self._pulse * (one - 1j * j) / 2, self._pulse * (one + 1j * j) / 2

    def _measured_responses(self) -> tuple[Tensor, Tensor]:
        """The same of a whole transmitter that has no closed form, by least squares on the probe."""
        link, still = self._link.analogue, replace(self._state, tx_phase_rad=0 * self._state.tx_phase_rad)
        probe, pilots = link.shape(self._probe), link.shape(self._pilots)
        sent = link.radios.transmit(probe, still, False) - link.radios.transmit(pilots, still, False)
        sent = from_band(to_band(sent, link.recorded_samples // 2), link.recorded_samples)
        copies = torch.stack([(probe - pilots)[0].roll(lag) for lag in range(-_TX_REACH, _TX_REACH + 1)])
        copies = torch.cat([copies, copies.conj()])
        gram = copies.conj() @ copies.T
        taps = torch.linalg.solve(gram + (_TX_RIDGE * gram.diagonal()).diag(), copies.conj() @ sent.T).T
        direct, image = (self._pulse * band_response(part, self._length) for part in taps.chunk(2, 1))
        return direct, image

    def _taps(self, tx: Tensor, rx: Tensor) -> Tensor:
        """Through a filter at either end, both oscillators and the channel, [batch, lags, time]."""
        link, frame, state, length = self._link, self._link.frame, self._state, self._length
        values, paths = state.impairments, state.paths
        cycles = paths.dopplers / (frame.delay_bins * frame.sequency_bins)
        shifts = cycles if self._undone else cycles - values.cfo_hz[:, None] / frame.sample_rate_hz
        bins = torch.arange(-(length // 2), length // 2 + 1).to(cycles)
        frequencies = bins * (RECORDED / length)
        memory = values.amplifier.linear_part(values.drive_power_of(frame) / frame.mean_power)[0]
        ages = torch.arange(memory.shape[1]).to(cycles) / analogue_of(values).oversampling
        sent = tx * (memory @ phasor(-2 * math.pi * ages[:, None] * frequencies))
        # The receiver's filter meets each path at that path's own shift.
        times = torch.fft.fftfreq(length, RECORDED / length, dtype=cycles.dtype, device=cycles.device)
        impulse = from_band(rx, length)[:, None] * phasor(-2 * math.pi * shifts[..., None] * times)
        met = torch.fft.fft(impulse, norm="forward")[..., bins.long()]
        whole = sent[:, None] * met * phasor(-2 * math.pi * paths.delays[..., None] * frequencies)
        weights = whole @ phasor(2 * math.pi * frequencies[:, None] * self._lags) * (RECORDED / length)
        weights = weights * (paths.gains * phasor(-2 * math.pi * cycles * paths.delays))[..., None]
        symbols = torch.arange(frame.samples).to(cycles) - frame.prefix_samples
        rotations = phasor(2 * math.pi * shifts[..., None] * symbols)
        taps = weights.mT @ (rotations if paths.fading is None else rotations * paths.fading)
        tx_phase, rx_phase = link.phase_noise(state)
        earlier = nn.functional.pad(phasor(-tx_phase), (int(self._lags[-1]), -self.first_lag))
        taps = taps * earlier.unfold(1, frame.samples, 1).flip(1)
        return taps if self._undone else taps * phasor(-rx_phase)[:, None]

    def through(self, samples: Tensor, state: LinkState, rounding: bool = False) -> Tensor:
        """What becomes of frames, without noise. The converters only clip, unless there is `rounding`."""
        link = self._link.analogue
        radiated = link.radiate(samples, state, rounding)
        if self._undone:
            return link.arriving(radiated, state, rounding)
        return link.retimed(link.record(link.propagate(radiated, state), state, rounding)[0], state)

    @cached_property
    def _probed(self) -> Tensor:
        return self.through(self._probe, self._state, rounding=True)

    @cached_property
    def _with_dc(self) -> Tensor:
        return self.through(self._pilots, self._state)

    @cached_property
    def _without_dc(self) -> Tensor:
        values = self._state.impairments
        if not (values.tx.dc.any() or values.rx.dc.any()):
            return self._with_dc
        tx, rx = (replace(mixer, dc=0 * mixer.dc) for mixer in (values.tx, values.rx))
        return self.through(self._pilots, replace(self._state, impairments=replace(values, tx=tx, rx=rx)))

    @cached_property
    def _direct(self) -> tuple[Tensor, Tensor, Tensor]:
        """The taps, the gain that the probe found for them, and what they then leave of the probe."""
        taps = self._taps(self._tx[0], self._rx[0])
        linear, received = apply_taps(taps, self._probe - self._pilots, self.first_lag), self._probed - self._with_dc
        gain = (linear.conj() * received).sum(1, keepdim=True) / power(linear).sum(1, keepdim=True).clamp_min(1e-30)
        return taps * gain[..., None], gain[..., None], received - gain * linear

    @cached_property
    def _image(self) -> Tensor:
        gain, conjugated = self._direct[1], self._rx[1].flip(-1).conj()
        return gain * self._taps(self._tx[1], self._rx[0]) + (gain * self._taps(self._tx[0], conjugated)).conj()

    def direct(self) -> Tensor:
        return self._direct[0]

    def image(self) -> Tensor:
        return self._image

    def data_part(self, samples: Tensor, direct: Tensor, image: Tensor | None = None) -> Tensor:
        retimed = self._link.analogue.retimed(self._link.analogue.recording_of(samples, self._state), self._state)
        return retimed - (self._without_dc if image is None else self._with_dc)

    def _on_data_rows(self, error: Tensor) -> Tensor:
        """The mean power there. A cyclic prefix counts too."""
        frame, blocks = self._link.frame, self._link.framer.blocks(error)
        return mean_power(blocks if frame.cyclic else blocks[..., : frame.data_rows])

    @staticmethod
    def for_oracle(link: Link, state: LinkState) -> OracleCsi:
        csi, analogue = (
            AnalogueCsi(link, state, state.paths, joins_blocks=True, undone=True),
            analogue_of(state.impairments),
        )
        noise_variance = state.noise_variance
        if analogue.tx.converter.bits or analogue.rx.converter.bits:
            noise_variance = noise_variance + mean_power(csi._probed - csi.through(csi._probe, state))
        return OracleCsi(csi.direct(), csi.first_lag, csi.reach, csi._on_data_rows(csi._direct[2]), noise_variance)

    def noise_variance(self, *, image_and_dc: bool) -> Tensor:
        state, error = self._state, self._direct[2]
        if image_and_dc:
            error = error + self._with_dc - self._without_dc
        else:
            error = error - apply_taps(self._image, (self._probe - self._pilots).conj(), self.first_lag)
        rx_gain = (power(self._rx[0]) + power(self._rx[1])).sum(1) / power(self._pulse).sum()
        wrong_csi = state.impairments.csi_error_variance * state.paths.gains.count_nonzero(1)
        return rx_gain * (state.noise_variance + wrong_csi) + self._on_data_rows(error)
