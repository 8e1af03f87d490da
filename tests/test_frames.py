"""The built-in waveforms and layouts, against their definitions."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from otsm_torch import ChannelModel, FrameFormat, InputError
from otsm_torch._compute import FrameRandom
from otsm_torch.evaluation import evaluate_transmitter
from otsm_torch.frames import Framer, Modem
from otsm_torch.link import DoublySpreadChannel, FrameSource, Paths

ZERO_PADDED = ("embedded", "unique_word", "superimposed", "cyclic_prefix")
LAYOUTS = {
    "otsm": ZERO_PADDED,
    "otfs": ZERO_PADDED,
    "ofdm": (*ZERO_PADDED, "dmrs"),
    "cp_ofdm": ("embedded", "superimposed", "dmrs"),
    "dft_s_ofdm": ("unique_word", "superimposed", "dmrs", "cyclic_prefix"),
    "afdm": ("embedded", "superimposed"),
}
PAIRS = [(waveform, layout) for waveform, layouts in LAYOUTS.items() for layout in layouts]


def sent(frame, count):
    modem = Modem(frame)
    return modem(modem.draw_message(FrameRandom(0, "evaluation", 0, count)))


@pytest.mark.parametrize("qam", [4, 64])
@pytest.mark.parametrize(("waveform", "layout"), PAIRS)
def test_total_ebn0_is_the_energy_of_the_samples_over_the_links_noise(waveform, layout, qam):
    frame = FrameFormat(48, 32, waveform=waveform, layout=layout, qam=qam)
    energy = sent(frame, 512).abs().square().sum(1).mean()
    noise_variance = FrameSource(frame, ChannelModel("awgn"), 0).draw(1, ebn0_db=5).state.noise_variance
    counted_db = 10 * math.log10(energy / (frame.codewords * frame.message_bits) / noise_variance)
    assert frame.total_ebn0_db(5) == pytest.approx(counted_db, abs=0.02)


@pytest.mark.parametrize(
    "settings",
    [
        {"waveform": "afdm"},
        {"layout": "unique_word", "guard_rows": 4},
        {"layout": "superimposed"},
        {"waveform": "cp_ofdm", "layout": "dmrs"},
        {"waveform": "dft_s_ofdm"},
    ],
)
@pytest.mark.parametrize("share", [0.05, 0.4])
def test_a_new_layout_has_a_mean_power_of_1_and_the_pilot_share_asked_for(settings, share):
    frame = FrameFormat(code_rate="none", pilot_share=share, **settings)
    powers = sent(frame, 64).abs().square().mean(0)
    assert float(powers[frame.prefix_samples :].mean()) == pytest.approx(1, rel=0.005)
    assert float(Framer(frame).pilot.abs().square().sum() / powers.sum()) == pytest.approx(share, rel=0.005)


@pytest.mark.parametrize("settings", [{"layout": "unique_word"}, {"layout": "superimposed"}])
def test_these_pilots_have_a_constant_envelope(settings):
    sizes = Framer(FrameFormat(**settings)).pilot.abs()
    assert float(sizes[sizes > 0].std()) < 1e-9


def test_evas_own_delays_fit_with_every_row_full_of_data():
    frame = FrameFormat(max_delay=26, layout="superimposed")
    assert frame.data_symbols == 64 * 64 and frame.spectral_efficiency > 0.97


def afdm_matrix(size, doppler_bins):
    """L(c1)^H F^H L(c2)^H with its chirp-periodic prefix of 3 samples, term by term."""
    c1, c2, n = (2 * (doppler_bins + 2) + 1) / (2 * size), 1 / (np.pi * size**2), np.arange(size)
    dft = np.exp(-2j * np.pi * np.outer(n, n) / size) / np.sqrt(size)
    body = np.diag(np.exp(2j * np.pi * c1 * n**2)) @ dft.conj().T @ np.diag(np.exp(2j * np.pi * c2 * n**2))
    before = np.arange(-3, 0)
    return np.vstack([body[size + before] * np.exp(-2j * np.pi * c1 * (size**2 + 2 * size * before))[:, None], body])


def small_afdm(rows, blocks, doppler_bins):
    return FrameFormat(rows, blocks, 2, pilot=False, code_rate="none", waveform="afdm", max_doppler=doppler_bins)


@given(st.integers(3, 12), st.integers(1, 7), st.integers(0, 3))
def test_afdm_equals_its_dense_formula(rows, blocks, doppler_bins):
    symbols = torch.randn(1, blocks, rows, dtype=torch.complex128)
    expected = afdm_matrix(rows * blocks, doppler_bins) @ symbols.flatten().numpy()
    assert_close(Framer(small_afdm(rows, blocks, doppler_bins))(symbols)[0].numpy(), expected, atol=1e-11, rtol=0)


@given(st.sampled_from([(16, 4), (15, 5)]), st.integers(0, 2), st.integers(-2, 2), st.integers(0, 63))
def test_a_whole_path_moves_an_afdm_symbol_by_its_doppler_less_2_k_c1_delays(shape, delay, doppler, symbol):
    frame, size = small_afdm(*shape, doppler_bins=2), shape[0] * shape[1]
    framer, symbols = Framer(frame), torch.eye(size, dtype=torch.complex128)[symbol].view(1, shape[1], -1)
    path = Paths(torch.ones(1, 1, dtype=symbols.dtype), *torch.tensor([[[delay]], [[doppler]]]).double())
    arrived = framer.waveform.demodulate(framer.blocks(DoublySpreadChannel(frame)(framer(symbols), path)))
    assert_close(arrived.flatten().abs(), torch.eye(size).double()[(symbol + doppler - 9 * delay) % size])


def test_afdms_pilot_has_the_guard_of_the_theory():
    frame = FrameFormat(waveform="afdm", max_doppler=8)
    assert frame.data_symbols == 4096 - 1 - 2 * (5 * (2 * (8 + 2) + 1) - 1)


@pytest.mark.parametrize("dmrs_symbols", [1, 2, 3, 4])
def test_the_dmrs_is_that_of_sionnas_pusch(dmrs_symbols):
    nr = pytest.importorskip("sionna.phy.nr")
    pusch = nr.PUSCHConfig(n_size_bwp=4)
    pusch.carrier.n_cell_id, pusch.dmrs.additional_position = 0, dmrs_symbols - 1
    pusch.dmrs.num_cdm_groups_without_data = 1
    frame = FrameFormat(56, 28, waveform="cp_ofdm", layout="dmrs", dmrs_symbols=dmrs_symbols, ptrs=False)
    ours = np.fft.fftshift(np.fft.fft(Framer(frame).pilot.view(2, 14, 56)[..., 8:], norm="ortho"), -1)
    for slot in range(2):
        pusch.carrier.slot_number = slot
        expected = frame.symbol_energy**0.5 * np.asarray(pusch.dmrs_grid[0].T, complex)
        assert_close(ours[slot], expected, atol=1e-6, rtol=0)
    assert frame.data_symbols == 2 * pusch.num_coded_bits // pusch.tb.num_bits_per_symbol


def numpy_dft_s_papr_db(qam, size=55, prefix=9, blocks=20_000, oversampling=8, roll_off=0.25):
    """The PAPR that one block in 1,000 exceeds, for DFT-spread OFDM symbols through a root-raised-cosine pulse."""
    levels = np.arange(1 - math.isqrt(qam), math.isqrt(qam), 2)
    real, imag = np.random.default_rng(1).choice(levels, (2, blocks, size))
    subcarriers = np.arange(size) - size // 2
    synthesis = np.exp(2j * np.pi * np.outer(subcarriers, np.arange(-prefix, size)) / size)
    stream = (np.fft.fft(real + 1j * imag) @ synthesis).ravel()
    into_roll_off = (abs(np.fft.fftfreq(oversampling * len(stream), 1 / oversampling)) - 0.5) / roll_off + 0.5
    signal = np.fft.ifft(np.tile(np.fft.fft(stream), oversampling) * np.cos(np.pi / 2 * into_roll_off.clip(0, 1)))
    powers = abs(signal.reshape(blocks, -1)) ** 2
    return 10 * np.log10(np.quantile(powers.max(1) / powers.mean(), 1 - 1e-3))


@pytest.mark.parametrize("qam", [4, 16])
def test_the_papr_of_dft_s_ofdm_matches_a_numpy_statement(qam):
    frame = FrameFormat(waveform="dft_s_ofdm", layout="cyclic_prefix", code_rate="none", qam=qam)
    ccdf = evaluate_transmitter("clean", waveforms="dft_s_ofdm", frame=frame, frames=320).ccdf
    shares, levels_db = zip(*((math.log(row["share"]), row["papr_db"]) for row in reversed(ccdf)))
    assert np.interp(math.log(1e-3), shares, levels_db) == pytest.approx(numpy_dft_s_papr_db(qam), abs=0.2)


def test_the_transmitter_task_takes_every_waveform_and_keeps_their_order_of_peaks():
    rows = evaluate_transmitter("clean", frames=2).rows
    papr_db = {row["waveform"]: row["data_papr_db"] for row in rows}
    assert papr_db.keys() == LAYOUTS.keys() and max(row["evm_db"] for row in rows) < -40
    assert papr_db["dft_s_ofdm"] < papr_db["cp_ofdm"] - 2


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"layout": "dmrs"}, "subcarriers, which otsm does not have"),
        ({"waveform": "afdm", "layout": "dmrs"}, "which afdm does not have"),
        ({"waveform": "afdm", "layout": "unique_word"}, "would cut"),
        ({"waveform": "afdm", "max_delay": 60}, "Lower max_doppler"),
        ({"waveform": "cp_ofdm", "layout": "unique_word"}, "Set waveform=ofdm"),
        ({"waveform": "cp_ofdm", "layout": "dmrs", "sequency_bins": 2}, "3 OFDM symbols"),
        ({"guard_rows": 2}, "unique_word or superimposed"),
        ({"layout": "superimposed", "pilot_share": 1}, "pilot_share"),
    ],
)
def test_a_pair_that_makes_no_sense_is_refused_with_the_reason(settings, cause):
    with pytest.raises(InputError, match=cause):
        FrameFormat(**settings)
