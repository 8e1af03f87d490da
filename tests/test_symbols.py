"""The steps between the link model and the decoder, each on symbols whose error is known."""

import pytest
import torch

from otsm_torch import FrameFormat
from otsm_torch.detectors import BandedChannel, Lmmse
from otsm_torch.detectors.coloured import coloured_estimate
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.link import Qam
from otsm_torch.receivers.symbols import borne_out, column_offsets

QAM, SHAPE = Qam(16), (4, 64, 55)


def random_symbols():
    return QAM(torch.randint(2, (4, 64 * 55 * 4), dtype=torch.uint8)).view(SHAPE)


def noise(variance, shape=SHAPE):
    return variance**0.5 * torch.randn(shape, dtype=torch.complex64)


def mean_square(values):
    return values.abs().square().mean().item()


@pytest.mark.parametrize(("before", "after"), [(0.05, 0.001), (0.0, 0.051)])
def test_the_coloured_estimate_tells_error_that_passed_the_channel_from_white_noise(before, after):
    lmmse, symbols = Lmmse(FrameFormat(qam=16)), random_symbols()
    channel = BandedChannel(torch.tensor([0.7, 0.7 + 0j])[None, :, None, None].expand(4, 2, 64, 55).contiguous())
    samples = channel(lmmse.waveform(symbols) + noise(before)) + noise(after, (4, 64, 56))
    stated, gain, blank = torch.full((4,), 0.05), torch.full((4,), 0.98), torch.ones(4)
    found, variance = coloured_estimate(Linearisation(samples, channel, stated), gain, lmmse.waveform, blank)
    error, plain_error = (
        mean_square(found - symbols),
        mean_square(lmmse.estimate(samples, channel, stated)[0] - symbols),
    )
    assert 0.9 * error < variance.mean() < 1.5 * error  # A variance that is too low would mislead the decoder.
    assert error < (0.9 if before else 1.05) * plain_error


def test_an_offset_that_one_sequency_shares_is_found_even_past_half_the_spacing():
    offsets = torch.zeros(4, 64, 1, dtype=torch.complex64)
    offsets[:, 3], offsets[:, 10] = 2 * QAM.unit, -1.5j * QAM.unit
    symbols = random_symbols() + offsets + noise(0.01)
    assert (column_offsets(QAM, symbols, torch.full((4, 1, 1), 0.01)) - offsets).abs().max() < 0.05
    assert not column_offsets(QAM, symbols, torch.full((4, 1, 1), 0.5)).any()  # too noisy to show the grid


def test_a_belief_is_shrunk_only_if_the_symbols_contradict_it():
    mean = noise(0.7)
    symbols, stated = mean + noise(0.3) + noise(0.2), torch.full((4,), 0.3)
    honest = borne_out(Belief(mean, stated), symbols)
    assert mean_square(honest.mean - mean) < 1e-3 and honest.variance.max() < 0.33
    half_wrong = borne_out(Belief(0.5 * mean + noise(0.75 * 0.7), stated), symbols)
    assert mean_square(half_wrong.mean) == pytest.approx(0.25 * 0.7, rel=0.1)
    assert half_wrong.variance.mean().item() == pytest.approx(1 - 0.25 * 0.7, abs=0.07)
