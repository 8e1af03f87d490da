import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from otsm_torch import FrameFormat
from otsm_torch.coding import Interleaver, Ldpc, Modem

RATES = ["1/2", "5/8", "3/4", "13/16"]


def noisy_words(code, count, ebn0_db):
    message = torch.randint(2, (count, code.message_bits), dtype=torch.uint8)
    variance = 672 / (2 * code.message_bits) * 10 ** (-ebn0_db / 10)
    return message, (1 - 2.0 * code(message) + variance**0.5 * torch.randn(count, 672)) * 2 / variance


@pytest.mark.parametrize("rate", RATES)
def test_codewords_pass_the_parity_checks_and_noise_is_corrected(rate):
    code = Ldpc(rate)
    message, llrs = noisy_words(code, 50, 5)
    assert not (code(message).float() @ code.parity_checks().float().T % 2).any()
    posterior, passed = code.decode(llrs)
    assert passed.all() and torch.equal(code.message(posterior), message)


def test_a_shift_of_k_moves_the_identity_right():
    assert Ldpc("1/2").parity_checks()[0].nonzero()[:2, 0].tolist() == [40, 2 * 42 + 38]


@pytest.mark.parametrize(("ebn0_db", "sum_product"), [(1.5, 0.21), (2, 0.032), (2.5, 0.0024)])
def test_block_error_rate_is_no_worse_than_flooding_sum_product(ebn0_db, sum_product):
    code = Ldpc()
    message, llrs = noisy_words(code, 10000, ebn0_db)
    assert (code.message(code.decode(llrs)[0]) != message).any(1).float().mean() <= sum_product


@given(st.integers(1, 3000))
def test_the_interleaver_is_a_permutation(size):
    interleaver, values = Interleaver(size), torch.arange(size)[None]
    assert torch.equal(interleaver(values).sort().values, values)
    assert torch.equal(interleaver.undo(interleaver(values)), values)


@pytest.mark.parametrize("code", ["802.11ad", "5g"])
def test_the_modem_corrects_a_burst(code):
    if code == "5g":
        pytest.importorskip("sionna")
    frame = FrameFormat(qam=16, code=code)
    modem, message = Modem(frame), torch.randint(2, (1, frame.codewords, frame.message_bits), dtype=torch.uint8)
    llrs = 4 - 8.0 * modem.encode(message)
    llrs[:, 1000:1400] *= -1
    decoded = modem.decode(llrs)
    assert decoded.passed.all() and torch.equal(decoded.bits, message)


def test_no_evidence_does_not_pass_for_a_codeword():
    assert not Modem(FrameFormat()).decode(torch.zeros(1, 7040)).passed.any()
