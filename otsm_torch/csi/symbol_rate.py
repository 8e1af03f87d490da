"""The CSI of the paper's link."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed_rows, mean_power, power
from otsm_torch.channels import Paths
from otsm_torch.channels.doubly_spread import apply_taps
from otsm_torch.csi.base import Csi, OracleCsi
from otsm_torch.csi.folding import Cascade
from otsm_torch.impairments.timing_offset import REACH, lagrange_taps
from otsm_torch.link import Link, LinkState

# Outer lags of the amplifier and interpolator with less than this share of the energy count as noise.
NEGLIGIBLE = 1e-4


def strong_lags(taps: Tensor, share: float) -> tuple[int, int]:
    """The first index and the number of the entries of [batch, lags] from the first strong one to the last."""
    energy = power(taps)
    strong = (energy > share * energy.sum(1, keepdim=True)).any(0).nonzero()[:, 0].tolist()
    return strong[0], strong[-1] - strong[0] + 1


class SymbolRateCsi(Csi):
    """Equation (33) in time, with the amplifier's best linear filter and the interpolator folded in."""

    def __init__(self, link: Link, state: LinkState, paths: Paths, *, joins_blocks: bool = False) -> None:
        values = state.impairments
        self._link, self._state, self._drive_power = link, state, values.drive_power_of(link.frame)
        memory, self._distortion = values.amplifier.linear_part(self._drive_power)
        self._memory = memory[:, : sum(strong_lags(memory, NEGLIGIBLE / 100))]
        self._paths, self._taps = paths, link.channel.factors(paths, link.frame.samples)
        (self._alpha_tx, self._beta_tx), (self._alpha_rx, self._beta_rx) = values.tx.iq, values.rx.iq
        interpolator = lagrange_taps(values.timing_offset)
        padded = nn.functional.pad(memory, (0, 2 * REACH))
        self._fixed = (interpolator[..., None] * delayed_rows(padded[:, None], range(2 * REACH + 1))).sum(1)
        self._strong = strong_lags(self._fixed, NEGLIGIBLE)
        self.first_lag = link.channel.first_lag - REACH + self._strong[0]
        self._lags = self._taps.weights.shape[1] + self._strong[1] - 1
        self.reach = self._lags - 1
        mix = torch.stack([self._alpha_rx * self._alpha_tx, self._beta_rx * self._beta_tx.conj()], 1)
        channel = self._memory, self._taps, link.channel.first_lag
        self._cascade = Cascade(state.tx_phase_rad, *channel, link.rx_phase(state), mix, interpolator)

    def direct(self) -> Tensor:
        return self._cascade.fold(self.first_lag, self._lags)

    def image(self) -> Tensor:
        mix = torch.stack([self._alpha_rx * self._beta_tx, self._beta_rx * self._alpha_tx.conj()], 1)
        return replace(self._cascade, mix=mix, tx_phase_rad=-self._state.tx_phase_rad).fold(self.first_lag, self._lags)

    def dc(self) -> Tensor:
        """What the two DC offsets add, [batch, time]."""
        leak = self._state.impairments.tx.dc[:, None].expand(-1, self._link.frame.samples)
        amplified = apply_taps(self._memory[..., None], leak)
        return self._link.receive(self._link.channel(amplified, self._paths), self._state)

    def data_part(self, samples: Tensor, direct: Tensor, image: Tensor | None = None) -> Tensor:
        pilot = self._link.framer.pilot.to(samples).expand_as(samples)
        samples = samples - apply_taps(direct, pilot, self.first_lag)
        return samples if image is None else samples - self.dc() - apply_taps(image, pilot.conj(), self.first_lag)

    def noise_variance(self, *, image_and_dc: bool) -> Tensor:
        state, values = self._state, self._state.impairments
        gain = self._taps.mean_gain()
        rx_gain, fixed = power(self._alpha_rx) + power(self._beta_rx), power(self._fixed)
        first, count = self._strong
        dropped = fixed[:, :first].sum(1) + fixed[:, first + count :].sum(1)
        wrong_csi = values.csi_error_variance * state.paths.gains.count_nonzero(1) * fixed.sum(1)
        white = (state.noise_variance + gain * self._distortion) * self._cascade.interpolator.square().sum(1)
        total = rx_gain * (white + self._drive_power * (wrong_csi + gain * dropped))
        if image_and_dc:
            image = power(self._alpha_rx * self._beta_tx) + power(self._beta_rx * self._alpha_tx)
            tone = rx_gain * power(values.tx.dc * self._memory.sum(1))
            total = (
                total
                + gain * (image * self._link.frame.sizes.power_with_data * fixed.sum(1) + tone)
                + power(values.rx.dc)
            )
        return total

    @staticmethod
    def for_oracle(link: Link, state: LinkState) -> OracleCsi:
        values, first_lag = state.impairments, link.channel.first_lag
        memory, distortion = values.amplifier.linear_part(values.drive_power_of(link.frame))
        memory = memory[:, : sum(strong_lags(memory, NEGLIGIBLE / 10))]
        alpha, beta = values.tx.iq
        factors = link.channel.factors(state.paths, link.frame.samples)
        direct_only, no_phase = torch.stack([alpha, torch.zeros_like(alpha)], 1), torch.zeros_like(state.tx_phase_rad)
        cascade = Cascade(state.tx_phase_rad, memory, factors, first_lag, no_phase, direct_only, 1 + no_phase[:, :1])
        channel = link.channel.taps(state.paths, link.frame.samples)
        image_power = power(beta) * link.frame.symbol_energy * power(memory).sum(1)
        nonlinear_power = mean_power(channel) * channel.shape[1] * (distortion + image_power)
        taps = cascade.fold(first_lag, channel.shape[1] + memory.shape[1] - 1)
        return OracleCsi(taps, first_lag, taps.shape[1] - 1, nonlinear_power, state.noise_variance)
