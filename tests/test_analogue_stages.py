"""The analogue link's stages, each against a closed form."""

import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from otsm_torch import FrameFormat, InputError
from otsm_torch.impairments import BranchFilters, Converter, Oscillator, RappAmplifier, SalehAmplifier, SampleClock
from otsm_torch.impairments.oscillator import running_track
from otsm_torch.link import ContinuousChannel, FrameRandom, Paths

DATA_SHEET = [[1e3, -70], [1e4, -85], [1e5, -88], [1e6, -118], [1e7, -140]]


def tones(length, times):
    """A band-limited signal of that period, at any times."""
    rng = np.random.default_rng(length)
    bins = rng.integers(-((length - 1) // 2), (length - 1) // 2 + 1, 6)
    return torch.from_numpy(np.exp(2j * np.pi * np.asarray(times)[..., None] * bins / length) @ rng.normal(size=6))


@pytest.mark.parametrize("length", [1, 64, 101])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_each_is_the_identity_when_off(length, dtype):
    x, zero = torch.randn(2, length, dtype=dtype), torch.zeros(2, 1, dtype=dtype.to_real())
    for stage in (BranchFilters(), Converter(), Oscillator(), SampleClock(), RappAmplifier(200), SalehAmplifier(200)):
        assert_close(stage(x), x)
    assert_close(SampleClock()(x, 0.0, zero[:, 0]), x)
    assert_close(ContinuousChannel(FrameFormat())(x, Paths(zero + 1 + 0j, zero, zero)), x)


@given(st.integers(20, 300), st.floats(-5, 5), st.sampled_from([0, -1000, 37.5]), st.integers(0, 20))
def test_the_clock_reads_the_signal_between_its_samples(length, offset, ppm, origin):
    times, clock = np.arange(length), SampleClock(offset, ppm, origin)
    x = tones(length, times)[None]
    assert_close(clock(x)[0], tones(length, origin + (times - origin) / (1 + ppm / 1e6) + offset))
    assert_close(clock.undo(x)[0], tones(length, origin + (times - origin - offset) * (1 + ppm / 1e6)))


@given(st.integers(20, 300))
def test_the_channel_is_its_equation(length):
    gains, delays, dopplers = torch.randn(1, 3, dtype=torch.complex128), *(4 * torch.rand(2, 1, 3).double())
    late = (np.arange(length) - 7)[:, None] / 2 - delays.numpy()
    echoes = gains * torch.exp(2j * np.pi * dopplers * torch.from_numpy(late) / 4096) * tones(length, 2 * late + 7)
    out = ContinuousChannel(FrameFormat(), 2, 7)(tones(length, range(length))[None], Paths(gains, delays, dopplers))
    assert_close(out[0], echoes.sum(1))


def test_each_branch_has_its_filter_and_q_its_delay():
    times, i_taps, q_taps = np.arange(99), [0.1, 1.0, -0.2], [0.0, 0.9, 0.1, 0.05]
    x, filters = tones(99, times)[None], BranchFilters(0.3, i_taps, q_taps)
    real = sum(tap * tones(99, times + 1 - lag).real for lag, tap in enumerate(i_taps))
    imag = sum(tap * tones(99, times + 1 - lag - 0.3).imag for lag, tap in enumerate(q_taps))
    assert_close(filters(x)[0], torch.complex(real, imag))
    assert_close(filters.undo(filters(x)), x, atol=1e-4, rtol=0)


def test_rapp_and_saleh_are_the_published_curves():
    r = torch.linspace(0, 3, 31, dtype=torch.float64)[None]
    rapp = r / (1 + (r / 2) ** 6) ** (1 / 6) * torch.exp(-0.5j * r**2 / (4 + r**2))
    assert_close(RappAmplifier(20 * np.log10(2), 3, np.degrees(-0.5))(r + 0j), rapp)
    saleh = 2.1587 * r / (1 + 1.1517 * r**2) * torch.exp(4.0033j * r**2 / (1 + 9.1040 * r**2))
    assert_close(2.1587 * SalehAmplifier(-10 * np.log10(1.1517))(r + 0j), saleh)


@pytest.mark.parametrize(("bits", "headroom_db", "size"), [(6, 15, 1.0), (8, 16, 1e-3), (12, 20, 40.0)])
def test_quantisation_noise_is_a_twelfth_of_the_step_squared(bits, headroom_db, size):
    x = size * torch.randn(2, 100_000, dtype=torch.complex128)
    out = Converter(bits, headroom_db)(x)
    snr_db = 10 * (x.abs().square().mean() / (out - x).abs().square().mean()).log10()
    assert snr_db == pytest.approx(6.02 * bits + 4.77 - headroom_db, abs=0.05)


def test_a_converter_clips_and_passes_the_gradient_straight_through():
    x = torch.tensor([[0.1 - 0.3j, 5 + 0.2j]], requires_grad=True)
    out = Converter(2, 10 * np.log10(2), gain_control=False)(x)
    assert_close(out, torch.tensor([[0.25 - 0.25j, 0.75 + 0.25j]]))
    (out.real + 2 * out.imag).sum().backward()
    assert_close(x.grad, torch.tensor([[1 + 2j, 2j]]))


def set_a(hz):
    corners = ((1.8e6, 0.1e6), (2.2e6, 0.2e6), (40e6, 8e6))
    return (
        -79.4 + 20 * np.log10(4 / 3) + sum(10 * np.log10((1 + (hz / z) ** 2) / (1 + (hz / p) ** 2)) for z, p in corners)
    )


def tr38803(hz):
    corners = ((3e3, 2.37), (550e3, 2.7), (280e6, 2.53)), ((1, 3.3), (1.6e6, 3.3), (30e6, 1))
    rise, fall = (sum(10 * np.log10(1 + (hz / corner) ** slope) for corner, slope in each) for each in corners)
    return 32 + 20 * np.log10(40 / 29.55) + rise - fall


def data_sheet(hz):
    return np.interp(np.log(hz), np.log(np.array(DATA_SHEET)[:, 0]), np.array(DATA_SHEET)[:, 1])


def worst_miss_db(phase, level_db, segment, lowest_bin):
    """Over thirds of an octave."""
    hz, density = scipy.signal.welch(phase, 40e6, "blackmanharris", segment, detrend="linear")
    ratio = (density.mean(0) / 2 / 10 ** (level_db(hz.clip(1)) / 10))[lowest_bin:-1]
    bands = (3 * np.log2(hz[lowest_bin:-1] / hz[lowest_bin])).astype(int)
    return max(abs(10 * np.log10(ratio[bands == band].mean())) for band in set(bands))


@pytest.mark.parametrize(
    ("mask", "level_db"), [(DATA_SHEET, data_sheet), ("r1_163984_a", set_a), ("tr38803_30ghz", tr38803)]
)
def test_the_phase_noise_is_within_1_db_of_its_mask(mask, level_db):
    oscillator = Oscillator(mask, 40e6)
    frames = oscillator(torch.ones(300, 17280, dtype=torch.complex64)).angle().numpy()
    assert worst_miss_db(np.unwrap(frames), level_db, 17280, 5) < 1
    running = running_track(oscillator.density, 40e6, FrameRandom(0, "a", 0, 1), -1234, 2**22, 2**12).numpy()
    assert worst_miss_db(running, level_db, 2**14, 5) < 1


def test_any_part_of_a_running_track_is_the_same_track():
    arguments = Oscillator(DATA_SHEET).density, 40e6, FrameRandom(0, "a", 0, 1)
    assert_close(running_track(*arguments, -700, 3000, 512)[:, 1000:1100], running_track(*arguments, 300, 100, 512))


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        ("r1_163984", "Did you mean"),
        ([1e3, -80], "must be pairs"),
        ([], "must be pairs"),
        ([[1e3, 80]], "level in dBc/Hz is 80"),
        ([[-80, 1e3]], "offset in Hz is -80"),
        ([[0, -80]], "offset in Hz is 0"),
        ([[1e3, float("nan")]], "is nan"),
        ([[1e3, -80], [1000, -90]], "two levels at 1000 Hz"),
        ([[k + 1, -90] for k in range(1025)], "from 1 to 1024"),
        ([[10, -30], [100, -50]], "add a floor"),
    ],
)
def test_a_bad_mask_is_refused_with_the_cause(mask, words):
    with pytest.raises(InputError, match=words):
        Oscillator(mask)


def test_a_mask_may_be_in_any_order_an_array_or_a_dict():
    forms = DATA_SHEET[::-1], np.array(DATA_SHEET), dict(DATA_SHEET)
    assert {Oscillator(form).mask for form in forms} == {tuple(map(tuple, DATA_SHEET))}
