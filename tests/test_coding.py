import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from otsm_torch import FrameFormat, InputError
from otsm_torch.coding import Interleaver, Ldpc, Ldpc5g, Modem

RATES = ["1/2", "5/8", "3/4", "13/16"]


def noisy_words(code, count, ebn0_db):
    message = torch.randint(2, (count, code.message_bits), dtype=torch.uint8)
    words = 1 - 2.0 * code(message)
    variance = words.shape[1] / (2 * code.message_bits) * 10 ** (-ebn0_db / 10)
    return message, (words + variance**0.5 * torch.randn_like(words)) * 2 / variance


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
    frame = FrameFormat(qam=16, code=code)
    modem, message = Modem(frame), torch.randint(2, (1, frame.codewords, frame.message_bits), dtype=torch.uint8)
    llrs = 4 - 8.0 * modem.encode(message)
    llrs[:, 1000:1400] *= -1
    decoded = modem.decode(llrs)
    assert decoded.passed.all() and torch.equal(decoded.bits, message)


def test_no_evidence_does_not_pass_for_a_codeword():
    assert not Modem(FrameFormat()).decode(torch.zeros(1, 7040)).passed.any()


@pytest.fixture(scope="module")
def sionna_ldpc():
    return pytest.importorskip("sionna.phy.fec.ldpc")


# Each side of every length and rate at which the standard changes the base graph or its columns.
EDGES = [(k + more, 3 * k // 2 - 9) for k in (192, 292, 560, 640, 3824) for more in (0, 1)]


@pytest.mark.parametrize(
    ("k", "n"), [(12, 20), (100, 500), (670, 1000), (671, 1000), (2347, 7040), (3840, 19200), (8448, 9000), *EDGES]
)
def test_the_5g_encoder_equals_sionnas(sionna_ldpc, k, n):
    message = torch.randint(2, (3, k), dtype=torch.uint8)
    assert torch.equal(Ldpc5g(k, n)(message), sionna_ldpc.LDPC5GEncoder(k, n)(message.float()).byte())


@pytest.mark.parametrize(("k", "n", "ebn0_db"), [(100, 500, 0.6), (336, 672, 1.2), (546, 672, 2.9)])
def test_the_5g_decoder_is_within_0_2_db_of_sionnas(sionna_ldpc, k, n, ebn0_db):
    code, theirs = Ldpc5g(k, n), sionna_ldpc.LDPC5GDecoder(sionna_ldpc.LDPC5GEncoder(k, n))
    message, llrs = noisy_words(code, 400, ebn0_db)
    their_rate = (theirs(-llrs) != message).any(1).float().mean()
    message, llrs = noisy_words(code, 4000, ebn0_db + 0.2)
    assert 0 < (code.message(code.decode(llrs)[0]) != message).any(1).float().mean() < their_rate < 0.6


@given(st.integers(12, 8448), st.floats(0.08, 0.94))
def test_a_5g_code_of_any_length_and_rate_gives_its_message_back(k, rate):
    assume(rate > 0.251 or k <= 3840)
    code, message = Ldpc5g(k, round(k / rate) + 4), torch.randint(2, (2, k), dtype=torch.uint8)
    _, passed, bits = code.decode_with_message(8 - 16.0 * code(message))
    assert passed.all() and torch.equal(bits, message)


@pytest.mark.parametrize(("qam", "rate", "words"), [(4, "1/3", 1), (16, "1/2", 1), (64, "3/4", 2), (64, "1/5", 2)])
def test_the_fewest_5g_codewords_fill_the_frame(qam, rate, words):
    frame = FrameFormat(qam=qam, code="5g", code_rate=rate, codeword_bits="frame")
    assert (frame.codewords, frame.word_bits) == (words, frame.frame_bits // words)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"code_rate": "1/3"}, "or code=5g"),
        ({"codeword_bits": 1000}, "set code=5g"),
        ({"code": "5g", "code_rate": "1/0"}, "such as 1/3"),
        ({"code": "5g", "code_rate": 1}, "up to 0.95"),
        ({"code": "5g", "codeword_bits": 8000}, "codeword_bits=frame"),
        ({"code": "5g", "codeword_bits": 20_000, "qam": 64}, "12 to 8448"),
        ({"code": "5g", "codeword_bits": 20}, "would carry 10"),
    ],
)
def test_a_code_that_does_not_exist_is_refused_with_a_fix(settings, cause):
    with pytest.raises(InputError, match=cause):
        FrameFormat(**settings)
