"""`pilot` against Sionna's OFDM receiver, on the same frames: python -m benchmarks.ofdm_chain [frames]."""

import itertools
import math
import sys
import warnings
from dataclasses import replace
from typing import Any

import torch
from sionna.phy import mapping, mimo, ofdm
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor

from otsm_torch import ChannelModel, FrameFormat
from otsm_torch.evaluation import evaluate
from otsm_torch.evaluation.curves import crossing
from otsm_torch.evaluation.tables import Row
from otsm_torch.frames import Constellation
from otsm_torch.link import LinkState
from otsm_torch.receivers import InformedReceiver, Reception

_5G = {"waveform": "cp_ofdm", "layout": "dmrs", "code": "5g", "codeword_bits": "frame"}
SLOT = FrameFormat(80, 14, 6, 8, subcarrier_spacing_hz=30e3, dmrs_symbols=2, ptrs=False, **_5G)  # type: ignore[arg-type]
_WIDE = FrameFormat(max_delay=4, qam=16, **_5G)  # type: ignore[arg-type]


class SionnaOfdm(InformedReceiver):
    """Least squares, LMMSE interpolation, LMMSE equaliser, exact demapper and 20 sum-product iterations.

    It is told the channel's true covariances in time and in frequency, and the noise variance. It interpolates over
    frequency first, which is the better of its two orders here.
    """

    knows = "csi"

    def __init__(self, frame: FrameFormat, channel: ChannelModel) -> None:
        super().__init__(frame, channel)
        self._scale = frame.symbol_energy**-0.5
        self._is_pilot = self._shifted(self.modem.framer.symbol_map.masked(torch.ones(1, *self._shape)))[0] == 0
        pilots = self._grid(self.modem.framer.pilot[None].to(torch.complex64))[0, self._is_pilot]
        pattern = ofdm.PilotPattern(self._is_pilot[None, None].int(), pilots[None, None])
        spacing_hz = frame.sample_rate_hz / frame.data_rows
        grid = ofdm.ResourceGrid(*self._shape, spacing_hz, cyclic_prefix_length=frame.zero_rows, pilot_pattern=pattern)
        self._estimator = ofdm.LMMSEChannelEstimator(grid, *self._covariances(channel), order="f-t")
        self._equaliser = ofdm.LMMSEEqualizer(grid, mimo.StreamManagement(torch.ones(1, 1).int().numpy(), 1))
        points = Constellation(frame.qam, trainable=False).points.to(torch.complex64)
        points = mapping.Constellation("custom", frame.bits_per_symbol, points=points)
        self._demapper = mapping.Demapper("app", constellation=points)
        self._decoder = LDPC5GDecoder(LDPC5GEncoder(frame.message_bits, frame.word_bits))

    @property
    def _shape(self) -> tuple[int, int]:
        return self.frame.sequency_bins, self.frame.data_rows

    @staticmethod
    def _shifted(values: Tensor) -> Tensor:
        return torch.fft.fftshift(values, -1)

    def _grid(self, samples: Tensor) -> Tensor:
        blocks = samples.unflatten(1, (self.frame.sequency_bins, -1))[..., self.frame.zero_rows :]
        return self._scale * self._shifted(torch.fft.fft(blocks, norm="ortho"))

    def _covariances(self, channel: ChannelModel) -> tuple[Tensor, Tensor]:
        """That in frequency is of the taps that the link keeps."""
        frame, letter = self.frame, channel.profile[-1].upper()
        tdl = TDL(letter, channel.delay_spread_ns * 1e-9, channel.carrier_hz)
        taps = torch.sinc(torch.arange(frame.max_delay + 1) - tdl.delays[:, None] * frame.sample_rate_hz)
        responses = self._shifted(torch.fft.fft(taps * tdl.mean_powers[:, None].sqrt(), frame.data_rows))
        symbol_s = frame.delay_bins / frame.sample_rate_hz
        in_time = ofdm.tdl_time_cov_mat(letter, channel.speed_kmh / 3.6, channel.carrier_hz, symbol_s, self._shape[0])
        return in_time, responses.T @ responses.conj()

    def forward(self, samples: Tensor, state: LinkState) -> Reception:
        grid, noise = self._grid(samples)[:, None, None], state.noise_variance[0] * self._scale**2
        symbols, variance = self._equaliser(grid, *self._estimator(grid, noise), noise)
        llrs = torch.zeros(len(samples), *self._shape, self.frame.bits_per_symbol)
        llrs[:, ~self._is_pilot] = -self._demapper(symbols, variance).view(len(samples), -1, llrs.shape[-1])
        llrs = torch.fft.ifftshift(llrs, 2)[:, ~torch.fft.ifftshift(self._is_pilot, 1)].flatten(1)
        words = self.modem.interleaver.undo(llrs, self.modem.coded_bits).view(len(samples), self.frame.codewords, -1)
        bits = self._decoder(-words).to(torch.uint8)
        return Reception(bits, torch.zeros_like(bits[..., 0], dtype=torch.bool), llrs)


def behind_db(frame: FrameFormat, channel: ChannelModel, target: float, frames: int) -> tuple[float, float, float]:
    """An Eb/N0 near the target, Sionna's BLER there, and how much more `pilot` needs for it on the same frames.

    Sionna's chain takes most of the time, so it runs at that one point.
    """

    def curve(receiver: Any, ebn0_db: Any, **counts: Any) -> list[Row]:
        return evaluate([receiver], frame=frame, channel=channel, scenario=0, ebn0_db=ebn0_db, **counts).rows()

    rough = curve("pilot", range(0, 31, 3), failed_frames=20, max_frames=frames // 2, stop_below=target / 100)
    ebn0_db = round(crossing(rough, "bler", target)[0] or math.nan)
    bler = curve(SionnaOfdm, ebn0_db, frames=frames)[0]["bler"]
    needed, doubt = crossing(curve("pilot", [ebn0_db - 1.5, ebn0_db, ebn0_db + 1.5], frames=frames), "bler", bler)
    return ebn0_db, bler, math.nan if needed is None or doubt else needed - ebn0_db


def main(frames: int = 2048) -> None:
    warnings.filterwarnings("ignore", "The channel's taps cut off")
    for speed_kmh, (profile, spread_ns) in itertools.product((120, 30), (("tdl_a", 30), ("tdl_c", 300))):
        channel = ChannelModel(profile, delay_spread_ns=spread_ns, speed_kmh=speed_kmh, carrier_hz=3.5e9)
        cases = {
            "slot, 16-QAM": (replace(SLOT, qam=16), channel, 0.1, frames // 2),
            "slot, 4-QAM": (SLOT, channel, 0.1, frames // 2),
            "the same": (SLOT, channel, 0.01, frames * 2),
            "default, 16-QAM": (_WIDE, ChannelModel(profile, speed_kmh=speed_kmh), 0.1, frames // 8),
        }
        for name, case in cases.items():
            found = "at {} dB Sionna has a BLER of {:.4f}, and pilot is {:+.2f} dB behind".format(*behind_db(*case))
            print(f"{profile} {speed_kmh:>3} km/h  {name:<16} {found}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
