"""What goes wrong at an amplifier's bench: the sound part is used, or the true cause is named."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import known_amplifiers as known
from otsm_torch import InputError
from otsm_torch.amplifiers import fit_amplifier, fit_predistorter
from otsm_torch.formats import write_recording

COUNT = 24000
X = known.ofdm(COUNT, 0)
TIME = np.arange(COUNT)


def rapp(x):
    drive = abs(x / 0.7) ** 2
    return x * (1 + drive**2) ** -0.25 * np.exp(0.3j * drive / (1 + drive))


def noisy(y, snr_db=50):
    noise = np.random.default_rng(1).normal(size=(len(y), 2)) @ [1, 1j]
    return y + noise * y.std() * 10 ** (-snr_db / 20) / 2**0.5


Y = known.captured(rapp(X), 0)


def fitted(x, y, **more):
    """The fit, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fit_amplifier(x, y, 2, 6, sample_rate_hz=100e6, **more)
    return fit, " ".join(str(each.message) for each in caught)


def clipped(y, rail):
    return y.real.clip(-rail, rail) + 1j * y.imag.clip(-rail, rail)


def low_passed(y, lowest, highest):
    cycles = np.fft.fftfreq(len(y))
    return np.fft.ifft(np.fft.fft(y) * ((cycles > lowest) & (cycles < highest)))


def from_sample(first, factor):
    return Y * np.where(first > TIME, 1, factor)


@settings(max_examples=6)
@given(st.integers(2000, 22000), st.sampled_from([1, 2, 3, 7, 364, 1020]))
def test_lost_samples_are_counted_and_left_out(place, count):
    fit, said = fitted(X, np.delete(np.r_[Y, Y], place + np.arange(count))[:COUNT])
    assert fit.nmse_db < -48 and abs(fit.measured.clock_error_ppm) < 1 and not fit.doubts()
    assert f"{count} sample{'s are' if count > 1 else ' is'} missing from the output" in said
    assert len(fit.details()["left_out"]) == 1
    assert len(fit.measured.x) > max(place, COUNT - place - count) - 1500


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (np.insert(Y, 9000, Y[8500:9000]), "500 samples are added"),
        (np.delete(Y, [3000, 7000, 19000]), "1 sample is missing from the output, near sample 2,9"),
        (np.where(abs(TIME - 9000) < 900, 0, Y), "the output is missing"),
        (np.where(abs(TIME - 9000) < 2, 0, Y), "burst of error"),
        (noisy(from_sample(15000, 0)), "the output is missing"),
        (Y + (abs(TIME - 5000) < 700) * 0.1 * Y.std() * np.exp(0.3j * TIME), "burst of error"),
        (from_sample(9000, 10 ** (-6 / 20)), "the gain steps by -6 dB"),
        (from_sample(15000, 10 ** (0.2 / 20)), "the gain steps by 0.2"),
        (from_sample(12000, -1), "the phase jumps by"),
        (from_sample(7000, np.exp(0.05j)), "the phase jumps by 2."),
        (from_sample(17000, np.exp(1e-3j * (TIME - 17000))), "the phase jumps by"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_sound_part_is_used_and_the_break_is_named(y, cause):
    fit, said = fitted(X, y)
    assert cause in said and cause in " ".join(fit.details()["left_out"])
    assert fit.nmse_db < -47 and not fit.doubts()
    (residual,) = fit.residuals
    is_used = np.isin(residual.times, residual.used)
    assert residual.error_db[~is_used].max() > np.median(residual.error_db[is_used]) + 10


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (clipped(Y, 2.5 * Y.real.std()), r"clips 1\.?\d* % of the samples.*Lower the analyser's gain"),
        (clipped(Y, 1.7 * Y.real.std()), r"clips 1\d % of the samples"),
        (np.minimum(Y.real, 1.2 * Y.std()) + 1j * Y.imag, "clips"),
        (((Y.view(float) / Y.std() + 1.6) % 3.2 - 1.6).view(complex), "integers overflow"),
        (np.delete(Y, np.flatnonzero(TIME % 1500 < 40)), "40 samples are missing.*host is too slow"),
        (np.delete(Y, TIME[::3000]), "1 sample is missing"),
        (scipy.signal.resample(Y, COUNT + 24), r"\d+ ppm fast, and this toolkit's limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_too_little_that_is_sound_is_refused_with_the_cause(y, cause):
    with pytest.raises(InputError, match=cause):
        fit_amplifier(X, y, 2, 6)


def test_a_capture_that_clips_only_in_its_strong_part_keeps_the_rest():
    x = X * np.interp(TIME, [8000, 9000], [1, 0.5])
    fit, said = fitted(x, clipped(noisy(rapp(x)), 0.48))
    assert "clips" in said and "% of its peak" in said and fit.nmse_db < -45 and fit.input_peak < 0.6


def test_clipping_is_seen_in_integers_at_another_rate(otsm):
    write_recording("x.sigmf-meta", [X], 100e6)
    with pytest.warns(UserWarning, match="clip"):
        write_recording("y.sigmf-meta", [scipy.signal.resample(Y, 30000) / (1.6 * Y.std())], 125e6, "ci16_le")
    assert "converter clips" in otsm("fit-pa", "pa_input=x.sigmf-meta", "pa_output=y.sigmf-meta", status=1)


@pytest.mark.parametrize(
    ("y", "doubt"),
    [
        (low_passed(clipped(Y, 2.2 * Y.real.std()), -0.45, 0.45), "a converter clips"),
        (Y * np.minimum(1, 1.8 * Y.std() / abs(Y)), "clipped to exactly one magnitude"),
        (noisy(low_passed(rapp(X), -0.125, 0.125)), "too narrow"),
        (noisy(low_passed(rapp(X), -0.15, 0.5)), "too narrow"),
        (Y * np.exp(0.1j * np.sin(TIME / 1500)), "wanders"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_spoils_the_whole_capture_is_a_doubt(y, doubt):
    fit, said = fitted(X, y)
    assert len(fit.doubts()) == 1 and doubt in fit.doubts()[0] and doubt in said


def test_a_test_capture_is_checked_too():
    assert "test capture 1 ends" in fitted(X, Y, test=(X, noisy(low_passed(rapp(X), -0.125, 0.125))))[1]


def test_a_generator_that_changed_its_level_between_captures_is_a_doubt():
    assert "differ in the generator's level" in fitted([X, X], [Y, known.captured(rapp(1.4 * X), 1)])[1]


def test_a_slow_analyser_is_named_by_both_commands(otsm):
    write_recording("x.sigmf-meta", [X], 100e6)
    write_recording("y.sigmf-meta", [noisy(scipy.signal.resample(rapp(X), COUNT // 4))], 25e6)
    printed = otsm("fit-pa", "pa_input=x.sigmf-meta", "pa_output=y.sigmf-meta", "kind=gmp", "output_dir=pa")
    assert "too narrow" in printed and "Use it" not in printed
    assert "too narrow" in otsm("fit-dpd", "amplifier=pa", "second=pa", "steps=1", "output_dir=dpd", status=1)


@pytest.mark.parametrize("name", known.AMPLIFIERS)
@pytest.mark.parametrize("snr_db", [30, 200])
def test_a_sound_capture_raises_nothing(name, snr_db):
    """Bursts at three levels, one of them narrow."""
    narrow = low_passed(known.ofdm(COUNT, 1), 0.03, 0.08)
    gate = np.convolve(np.repeat([1, 0, 0.4, 1, 0, 1], COUNT // 6), np.hanning(101) / 50, "same")
    x = gate * np.where(TIME < 5 * COUNT // 6 - 500, X, narrow)
    fit, said = fitted(x, known.captured(known.AMPLIFIERS[name](x), 2, snr_db), kind="gmp")
    assert not said and len(fit.measured.x) > COUNT - 200


@pytest.mark.parametrize(
    "x",
    [
        scipy.signal.resample(known.ofdm(COUNT // 6, 0), COUNT) * np.exp(0.5j * np.cos(TIME // 3000 * 2) * TIME),
        np.cos(0.06 * TIME) + 0j,
    ],
    ids=["hops", "two tones"],
)
def test_other_test_signals_raise_nothing(x):
    assert not fitted(x, known.captured(known.travelling_wave(x), 0))[1]


def test_a_chirp_is_refused_as_a_limit_of_ours():
    x = np.exp(0.18j * np.pi * (TIME - COUNT / 2) ** 2 / COUNT) * np.sin(5 * np.pi * TIME / COUNT)
    with pytest.raises(InputError, match="This toolkit cannot choose"):
        fit_amplifier(x, known.captured(rapp(x), 0))


@pytest.mark.parametrize("count", [1_228_800, 100_000])
def test_a_whole_frame_with_an_untriggered_capture(otsm, count):
    """10 ms at 122.88 MHz. The first 3 ms are idle, and the capture starts 7 ms in."""
    x = known.ofdm(1_228_800, 0, 0.2) * np.clip((np.arange(1_228_800) - 368_640) / 500, 0, 1)
    x.astype("<c8").tofile("x.cf32")
    noisy(np.roll(rapp(x), -860_000)[:count]).astype("<c8").tofile("y.cf32")
    printed = otsm("fit-pa", "pa_input=x.cf32", "pa_output=y.cf32", "memory_depth=1", "output_dir=pa")
    fit = json.loads(Path("pa/fit.json").read_text())
    assert fit["nmse_db"] < -48 and fit["delay_samples"] % len(x) == pytest.approx(len(x) - 860_000, abs=0.1)
    assert fit["samples"] > 0.99 * min(count, 2**18) and "warning" not in printed and "at most 262,144" in printed


def test_no_figure_rests_on_a_model_with_the_wrong_aclr():
    fit, _ = fitted(X, Y)
    with pytest.warns(UserWarning, match="The model gives an ACLR of"):
        linear = fit_amplifier(X, Y, 2, 0, sample_rate_hz=100e6)
    with pytest.raises(InputError, match="was measured, so no figure"):
        fit_predistorter(linear, steps=1)
    with pytest.warns(UserWarning, match="The second model gives an ACLR of"):
        assert fit_predistorter(fit, second=linear, steps=1).second_after is None


def test_an_untrained_predistorter_is_reported_as_it_is():
    found = fit_predistorter(fitted(X, Y)[0], steps=1)
    assert found.second_before.aclr_db == pytest.approx(found.before.aclr_db, abs=0.5)
    assert found.second_after.aclr_db < known.aclr_db(rapp(X)) + 5
