"""The analogue link as a whole, and all that runs on it."""

import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import mine
import numpy as np
import pytest
import torch
from conftest import evaluation_in, read_csv
from test_transfer import report, samples_of, send
from torch.testing import assert_close

from otsm_torch import PRESETS, ChannelModel, FrameFormat, InputError, Scenario
from otsm_torch._compute.batched import mean_power, take
from otsm_torch.channels.doubly_spread import apply_taps
from otsm_torch.coding import FrameSource
from otsm_torch.csi.analogue import AnalogueCsi
from otsm_torch.evaluation import Results, build_receiver, evaluate, evaluate_transmitter
from otsm_torch.formats import open_recording, write_recording
from otsm_torch.impairments import AmplifierModel
from otsm_torch.learning import FrameDataset
from otsm_torch.link import FrameRandom, Impairments, Link, Paths
from otsm_torch.radio import impair
from otsm_torch.receivers.table import ANALYTICAL, KINDS

pytestmark = pytest.mark.filterwarnings("ignore:This link lies outside")
FRAME, SMALL, CLEAN = FrameFormat(), FrameFormat(32, 16), PRESETS["clean"]
STEADY = {"tx_phase_mask": None, "rx_phase_mask": None}
LINEAR = replace(
    mine.WORST, **STEADY, pa_kind="polynomial", lna_backoff_db=None, dac_bits=0, adc_bits=0, rx_phase_noise_deg2=0
)


def error_db(found, wanted):
    found, wanted = np.asarray(found), np.asarray(wanted)
    return 10 * np.log10((abs(found - wanted) ** 2).sum() / (abs(wanted) ** 2).sum())


@pytest.mark.parametrize(("ours", "theirs"), [("clean", "road"), ("cheap", "road_cheap")])
def test_it_agrees_with_the_reference_script(shared, ours, theirs):
    script, link = runpy.run_path(str(shared / "reference/analogue_radio.py")), Link(FRAME, ChannelModel())
    radio, source = script["PRESETS"][theirs], FrameSource(FRAME, ChannelModel(), replace(PRESETS[ours], **STEADY))
    frames = source.draw(1, 10)
    samples = source.modem.framer.assemble(frames.data)
    samples = samples / mean_power(link.analogue.shape(samples)).sqrt()  # The script counts the silence too.
    sent, draws = link.analogue.shape(samples)[0].numpy().astype(complex), np.random.default_rng(0).random((9, 3))

    def capture(radio):
        still = SimpleNamespace(random=iter(draws.ravel()).__next__, normal=lambda size: np.zeros(size))
        return script["capture"](sent, radio, 0, still)

    # The script's time starts this many symbols before ours, and its Doppler acts after the delay.
    lead, cycles, delays = 3001 / 2 + 41, 17.8e-4 * np.cos(2 * np.pi * draws[:, 1]), 0.37 + 4 * draws[:, 2]
    powers, turns = (
        10 ** (np.array(radio.powers_db) / 10),
        draws[:, 0] + cycles * (lead + delays) + radio.cfo_hz / 1e7 * lead,
    )
    paths = (np.sqrt(powers / powers.sum()) * np.exp(2j * np.pi * turns), delays, cycles * 4096)
    paths = Paths(
        *(torch.from_numpy(p)[None].to(torch.complex64 if k == 0 else torch.float32) for k, p in enumerate(paths))
    )
    values = Impairments.of(replace(source.scenario, adc_bits=0))
    bare = replace(link.draw(FrameRandom(0, "a", 0, 1), values, torch.zeros(1)), paths=paths)
    state, whole = link.send(samples, bare)[1], capture(replace(radio, adc_bits=0))
    found, wanted = state.capture.recording[0].numpy(), whole[3001:][: len(sent)]
    scale = np.linalg.norm(wanted) / np.linalg.norm(found)
    print(ours, "without the ADC", error_db(scale * found, wanted))
    assert error_db(scale * found, wanted) < -45
    if radio.adc_bits:  # The script sets both gains over its long silence too, so ours are held at its values.
        out = link.analogue.radios.transmit(link.analogue.shape(samples), bare)[0].abs().square()
        gain = (len(sent) / (out.sum() / 2 + out[-1] * (len(whole) - len(sent)))).sqrt()[None]
        held = replace(bare, capture=replace(state.capture, tx_gain=gain))
        scale = np.linalg.norm(wanted) / link.send(samples, held)[1].capture.recording.norm().item()
        level = torch.tensor([0.1 / scale / FRAME.mean_power**0.5])
        held = replace(held, impairments=frames.state.impairments, capture=replace(held.capture, adc_level=level))
        found = link.send(samples, held)[1].capture.recording[0].numpy()
        print(ours, "with it", miss := error_db(scale * found, capture(radio)[3001:][: len(sent)]))
        assert miss < -45


def test_clean_is_a_wire_but_for_the_ends_of_the_pulse_and_has_the_right_noise():
    source = FrameSource(FRAME, ChannelModel("awgn"), CLEAN)
    for ebn0_db, low, high in ((150, -200, -50), (10, -10.7, -10.4)):  # The frame's mean power is 0.57 dB over 1.
        frames = source.draw(8, ebn0_db)
        found = source.link.undo_receive(frames.received, frames.state)
        assert low < error_db(found, source.modem.framer.assemble(frames.data)) < high


@pytest.mark.parametrize("changes", [{}, {"pa_kind": "saleh", "pa_backoff_db": 0}, {"tx_dc_db": 6, "tx_iq_gain_db": 5}])
def test_no_fault_changes_the_power_that_is_sent(changes):
    sources = [FrameSource(FRAME, ChannelModel(), s) for s in (CLEAN, replace(PRESETS["cheap"], **changes))]
    frames = [source.draw(2, 10) for source in sources]
    sent = [s.link.transmit(s.modem.framer.assemble(f.data), f.state) for s, f in zip(sources, frames)]
    assert_close(*(mean_power(sources[0].link.analogue.in_frame(each)) for each in sent), rtol=1e-3, atol=0)


def test_a_frame_does_not_depend_on_its_batch_and_keeps_its_samples():
    source = FrameSource(SMALL, ChannelModel(), replace(mine.WORST, adc_bits=0, dac_bits=0))
    batch = source.draw(3, 10)
    assert_close(source.draw(1, 10, 2).received, batch.received[2:], atol=1e-4, rtol=0)
    assert_close(batch.received[0, 100:102], torch.tensor([(1.1941 - 0.3848j), (0.0078 + 0.4188j)]), atol=1e-3, rtol=0)


def test_gradients_reach_the_data_and_the_hardware():
    frame, random = FrameFormat(16, 2, 2, code_rate="none"), FrameRandom(0, "a", 0, 1)
    link, values = Link(frame, ChannelModel()), Impairments.of(replace(mine.WORST, adc_bits=0, dac_bits=0))
    x = torch.randn(1, frame.samples, dtype=torch.complex128)

    def run(scale, skew, ppm, amplitude, factor, timing):
        analogue = values.analogue
        analogue = replace(analogue, rx=replace(analogue.rx, skew=skew, mask_factor=factor), clock_error_ppm=1e3 * ppm)
        amplifier = replace(values.amplifier, curve=replace(values.amplifier.curve, amplitude=amplitude))
        own = replace(values, analogue=analogue, amplifier=amplifier, timing_offset=timing)
        return link(x * scale, link.draw(random, own, torch.zeros(1).double()))[:, 12:14]

    inputs = [torch.tensor([v], dtype=torch.float64, requires_grad=True) for v in (1.0, 0.1, 0.2, 1.5, 1.0, 0.0)]
    assert torch.autograd.gradcheck(run, inputs)
    assert torch.cat(torch.autograd.grad(run(*inputs).abs().sum(), inputs)).abs().min() > 1e-6


@pytest.mark.parametrize("undone", [False, True])
def test_the_informed_receivers_taps_explain_the_linear_link(undone, tmp_path):
    AmplifierModel(torch.tensor([[1], [0.2j], [-0.1]], dtype=torch.complex128)).save(tmp_path / "fit.json", {})
    source = FrameSource(FRAME, ChannelModel(), replace(LINEAR, pa_model=tmp_path / "fit.json", csi_error_variance=0))
    frames = source.draw(4, 150)
    model = AnalogueCsi(source.link, frames.state, frames.state.paths, undone=undone)
    sent, pilots = (source.modem.framer.assemble(data) for data in (frames.data, 0 * frames.data))
    heard = model.through(sent, frames.state) - model.through(pilots, frames.state)
    parts = (model.direct(), sent - pilots), (model.image(), (sent - pilots).conj())
    assert error_db(sum(apply_taps(*part, model.first_lag) for part in parts), heard) < (-38 if undone else -34)


def test_the_oracle_has_no_floor_on_clean_even_without_a_code():
    for rate in ("13/16", "none"):
        rows = evaluate(
            "oracle", scenario="clean", frame=FrameFormat(qam=256, code_rate=rate), ebn0_db=45, frames=12
        ).rows()
        assert rows[0]["bit_errors"] == 0


def test_the_oracle_takes_out_what_defeats_the_others():
    frame = FrameFormat(32, 16, qam=64, code_rate="3/4")
    rows = evaluate(["oracle", "lmmse"], scenario=mine.WORST, frame=frame, ebn0_db=28, frames=8).rows()
    assert rows[0]["bler"] == 0 and rows[1]["bler"] > 0.5


def test_every_receiver_runs_on_it():
    large = [name for name in KINDS if name not in (*ANALYTICAL, "ml", "ml_true")]
    rows = evaluate(large, scenario="typical", frame=SMALL, ebn0_db=20, frames=2).rows()
    tiny = FrameFormat(7, 1, 1, guard_rows=5, prefix=0, pilot=False, code_rate="none")
    rows += evaluate(["ml", "ml_true"], scenario=mine.WORST, frame=tiny, ebn0_db=40, frames=8).rows()
    ofdm = {"frame": FrameFormat(waveform="cp_ofdm"), "channel": ChannelModel(speed_kmh=30)}
    rows += evaluate("single_tap", scenario="typical", ebn0_db=20, frames=2, **ofdm).rows()
    assert [row["receiver"] for row in rows if row["bit_errors"]] == []


def test_a_tdl_channel_fades_on_it():
    pytest.importorskip("sionna")
    rows = evaluate(
        ["lmmse", "oracle"], scenario="clean", channel=ChannelModel("tdl_a"), qam=16, ebn0_db=25, frames=2
    ).rows()
    assert [row["bit_errors"] for row in rows] == [0, 0]


def test_an_informed_receiver_refuses_samples_that_are_not_its_recordings():
    frames = FrameSource(SMALL, ChannelModel(), CLEAN).draw(2, 20)
    assert build_receiver("lmmse", SMALL)(frames.received[1:], take(frames.state, slice(1, 2))).passed.all()
    with pytest.raises(InputError, match=r"Link\.send"):
        build_receiver("lmmse", SMALL)(2 * frames.received, frames.state)


def test_the_labels_are_what_a_receiver_measures():
    scenario = replace(PRESETS["cheap"], rx_iq_skew=0, pa_backoff_db=3)
    items = torch.utils.data.default_collate(FrameDataset(scenario=scenario, ebn0_db=20).__getitems__(range(12)))
    found = build_receiver("classical_hwic", FRAME).estimate_impairments(items["received"])
    assert items["recording"].shape == (12, 8640) and items["rx_iq_phase_deg"].std() > 2
    for name, most in (
        ("rx_dc_imag", 0.003),
        ("rx_iq_phase_deg", 0.5),
        ("pa_compression_db", 0.4),
        ("tx_dc_ratio", 0.02),
    ):
        assert (found[name] - items[name]).abs().median() < most, name


@pytest.mark.usefixtures("no_plots")
def test_training_and_its_evaluation_from_the_command_line(otsm):
    link = (
        "link.delay_bins=32",
        "link.sequency_bins=16",
        "scenario=cheap",
        "scenario.tx_phase_mask=[[1e3,-80],[1e6,-120]]",
    )
    printed = otsm(
        "train",
        *link,
        "model.width=4",
        "trainer.max_steps=2",
        "trainer.batch_size=2",
        "trainer.validation_batches=1",
        "receivers=[]",
        "output_dir=run",
    )
    assert "no effect" not in printed + otsm(
        *evaluation_in(printed), "receivers=[mtl_hwic]", "frames=1", "ebn0_db=[9]", "output_dir=out"
    )
    assert Results.load("out").plan.cases[0].scenario == replace(
        PRESETS["cheap"], tx_phase_mask=((1e3, -80), (1e6, -120))
    )


def test_a_file_through_impair_and_what_receive_finds(otsm):
    content, _ = send(otsm, 8000)
    otsm(
        "impair",
        "input=tx.sigmf-meta",
        "output=rx.sigmf-meta",
        "scenario=cheap",
        "scenario.clock_error_ppm=80",
        "esn0_db=25",
    )
    otsm("receive", "input=rx.sigmf-meta", "output=got", "receiver=classical_hwic")
    assert Path("got").read_bytes() == content and report()["clock_error_ppm"] == pytest.approx(80, abs=5)
    assert report()["measurements"]["rx_iq_phase_deg"] == pytest.approx(-8, abs=1)


@pytest.mark.parametrize(
    ("rate", "oversampling", "stages"), [(20e6, 4, None), (70e6, 5, {"tx": [torch.nn.Identity()]})]
)
def test_impair_leaves_no_seam_between_its_windows(tmp_path, rate, oversampling, stages):
    times, path = np.arange(150_000), tmp_path / "in.sigmf-meta"
    write_recording(path, [np.exp(0.1j * times)], rate)
    scenario = replace(CLEAN, cfo_hz=1e5, clock_error_ppm=-300, timing_offset=0.3, oversampling=oversampling)
    impair(open_recording(path), tmp_path / "out.sigmf-meta", FRAME, ChannelModel("awgn"), scenario, stages=stages)
    found = samples_of(tmp_path / "out.sigmf-meta")
    true = times[: len(found)] / (1 - 300e-6) + 0.3 * rate / 10e6
    assert (
        len(found) == 149_955
        and abs(found - np.exp(1j * (0.1 - 2 * np.pi * 1e5 / rate) * true))[2000:-2000].max() < 1e-3
    )
    noisy = replace(CLEAN, tx_phase_mask="tr38803_30ghz", rx_phase_noise_deg2=0.01, pa_kind="rapp", pa_backoff_db=-3)
    impair(open_recording(path), tmp_path / "out.sigmf-meta", FRAME, ChannelModel("equal", paths=1), noisy, 60)
    found = samples_of(tmp_path / "out.sigmf-meta")[2000:-2000]
    assert abs(np.diff(np.angle(found[1:] / found[:-1]))).max() < 0.5


def test_the_transmitters_figures_have_their_closed_forms():
    mixer = replace(CLEAN, tx_iq_gain_db=20 * np.log10(1.1), tx_dc_db=1)
    (row,) = evaluate_transmitter(mixer, waveforms="otfs", frames=4).rows
    assert row["evm_percent"] == pytest.approx(100 * 0.1 / 2.1, rel=0.02) and row["aclr_lower_db"] > 50
    assert row["papr_db"] == pytest.approx(10 * np.log10(1.068**2 * 17.96 / FRAME.mean_power), abs=0.2)
    white = replace(CLEAN, tx_phase_mask=[[1, -100]])  # Each channel of 12.5 MHz gets this much of the carrier.
    found = evaluate_transmitter(white, waveforms="cp_ofdm", frames=16)
    assert found.rows[0]["aclr_upper_db"] == pytest.approx(100 - 10 * np.log10(12.5e6), abs=0.2)
    assert found.rows[0]["evm_db"] == pytest.approx(-30, abs=0.2)
    share = next(row["share"] for row in found.ccdf if row["papr_db"] == 8)
    assert 1 < share / (1 - (1 - np.exp(-(10**0.8))) ** 64) < 3  # between one and three Rayleigh samples a symbol


def test_the_transmitter_task(otsm):
    printed = otsm("evaluate", "task=transmitter", "frames=2", "transmitter.backoff_db=[3,15]", "output_dir=out")
    rows = read_csv("out/transmitter.csv")
    assert [(row["waveform"], row["backoff_db"]) for row in rows[2:4]] == [("otsm", "15.0"), ("otfs", "3.0")]
    assert (
        len(rows) == 18
        and float(rows[0]["aclr_lower_db"]) < float(rows[2]["aclr_lower_db"])
        and "no effect" not in printed
    )
    assert all(Path("out", name).stat().st_size for name in ("transmitter.pdf", "papr.csv", "spectrum.csv"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"analogue": False, "adc_bits": 8}, "adc_bits needs the analogue link"),
        ({"oversampling": 2}, "from 4 to 16"),
        ({"adc_bits": 25}, "from 0 to 24"),
        ({"rx_iq_skew": 2}, "rx_iq_skew is 2"),
        ({"tx_q_filter": [1, -1]}, "passes nothing"),
        ({"tx_q_filter": [0.1] * 34}, "1 to 33 numbers"),
        ({"pa_kind": "rap"}, "Did you mean 'rapp'"),
        ({"pa_saleh": [2, 1]}, "alpha and beta"),
        ({"lna_backoff_db": "off"}, "lna_backoff_db is 'off'"),
        ({"rx_phase_mask": [[100, -40]]}, "rx_phase_mask puts"),
        ({"clock_error_ppm": 1000}, "moves the frame's end by 4.1 symbols"),
        ({"cfo_hz": 2e7}, "out of the band"),
    ],
)
def test_bad_values_are_refused_with_the_cause(changes, words):
    with pytest.raises(InputError, match=words):
        FrameSource(FRAME, ChannelModel(), replace(CLEAN, **changes))


def test_what_it_cannot_run_is_refused():
    with pytest.raises(InputError, match="Doppler reaches"):
        FrameSource(FrameFormat(sample_rate_hz=1e5), ChannelModel(), CLEAN)
    with pytest.raises(InputError, match="paper's link"):
        evaluate("abep", scenario="clean", ebn0_db=9, frames=1)
    with pytest.raises(InputError, match="from 1 to 991"):
        FrameSource(FRAME, ChannelModel(), CLEAN).draw(1000, 9)


def test_rapp_and_saleh_serve_the_papers_link_too():
    for kind in ("rapp", "saleh"):
        scenario = Scenario(pa_kind=kind, pa_backoff_db=4)
        rows = evaluate(["oracle", "lmmse"], scenario=scenario, frame=SMALL, qam=64, ebn0_db=30, frames=4).rows()
        assert rows[0]["bler"] == 0 and rows[1]["uncoded_ber"] > 0.01
