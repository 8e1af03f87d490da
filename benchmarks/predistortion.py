"""Predistortion where the truth is known. `rounds` takes about 15 minutes, and `link` 3.

    python -m benchmarks.predistortion rounds [--amplifiers doherty] [--kind gmp] [--play signal]
    python -m benchmarks.predistortion link

`rounds` runs two rounds of capture, fit-pa, fit-dpd and predistort, with the default settings, on known amplifiers.
The second plays the probe, or with `--play signal` the predistorted signal of the first.
`link` finds how much more power the amplifier of scenario=cheap sends at an ACLR of 45 dB, and the block error rates.
"""

import argparse
import contextlib
import io
import json
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import known_amplifiers as known
from otsm_torch.cli import main as command
from otsm_torch.evaluation import evaluate, evaluate_transmitter
from otsm_torch.formats import read_samples
from otsm_torch.settings import PRESETS

_CAPTURE, _FRESH, _WRAP = 50_000, 200_000, 4000
_ACLR_DB, _FRAMES = 45, 256
_BACKOFFS_DB = (10, 6, 2)  # with predistortion
# Each modulation's Eb/N0 without it. With it, the same noise leaves as much more as the power is higher.
_POINTS = {4: (-2, 2, 8), 16: (2, 6, 12)}


def run_quietly(line: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if command(line.split()):
            raise SystemExit(1)


def _predistorted(signal: known.Samples, dpd: str) -> known.Samples:
    """As a generator would loop it."""
    np.pad(signal, _WRAP, "wrap").astype(np.complex64).tofile("given.cf32")
    run_quietly(f"predistort dpd={dpd} input=given.cf32 sample_rate_hz={known.SAMPLE_RATE_HZ} output=drive.cf32")
    return np.fromfile("drive.cf32", np.complex64)[_WRAP:-_WRAP].astype(complex)


def rounds(name: str, kind: str, play: str) -> None:
    amplifier = known.AMPLIFIERS[name]
    rates = f"sample_rate_hz={known.SAMPLE_RATE_HZ} bandwidth_hz={known.BANDWIDTH_HZ}"
    signal, fresh = known.ofdm(_CAPTURE, seed=1), known.ofdm(_FRESH, seed=2)
    drive, plain = signal, amplifier(fresh)
    print(f"{name}, {kind}: {known.aclr_db(plain):.1f} dB before", flush=True)
    for k in range(2):
        drive.astype(np.complex64).tofile(f"x{k}.cf32")
        known.captured(amplifier(drive), seed=k).astype(np.complex64).tofile(f"y{k}.cf32")
        xs, ys = (",".join(f"{side}{n}.cf32" for n in range(k + 1)) for side in "xy")
        run_quietly(f"fit-pa pa_input=[{xs}] pa_output=[{ys}] output_dir=pa{k}")
        run_quietly(f"fit-dpd amplifier=pa{k} input=x0.cf32 {rates} kind={kind} output_dir=dpd{k}")
        drive = read_samples(f"dpd{k}/probe.cf32") if play == "probe" else _predistorted(signal, f"dpd{k}")
        sent = amplifier(_predistorted(fresh, f"dpd{k}"))
        said = json.loads(Path(f"dpd{k}/dpd.json").read_text())["simulated"]
        error = sent / (np.vdot(fresh, sent) / np.vdot(fresh, fresh)) - fresh
        ratios = (
            np.linalg.norm(plain) / np.linalg.norm(sent),
            np.mean(error * fresh) / fresh.var(),
            error.mean() / fresh.std(),
        )
        loss_db, image_dbc, dc_dbc = 20 * np.log10(np.abs(ratios))
        print(
            f"  round {k + 1}: {said['after']['aclr_db']:.1f} dB through the fit, "
            f"{said['second_after']['aclr_db']:.1f} through the second model, and truly {known.aclr_db(sent):.1f} "
            f"on a new signal, for {loss_db:.2f} dB of mean power; image {image_dbc:.0f} dBc, DC {dc_dbc:.0f} dBc",
            flush=True,
        )


def _transmitter(dpd: str | None, backoffs_db: Sequence[float]) -> list[dict[str, Any]]:
    scenario = replace(PRESETS["cheap"], dpd=dpd)
    rows = evaluate_transmitter(scenario, waveforms="otsm", backoff_db=backoffs_db, frames=32).rows
    return [row | {"dpd": dpd, "aclr_db": min(row["aclr_lower_db"], row["aclr_upper_db"])} for row in reversed(rows)]


def link() -> None:
    run_quietly("fit-pa scenario=cheap scenario.pa_backoff_db=10 output_dir=pa")
    run_quietly("fit-dpd amplifier=pa bandwidth_hz=12.5e6 output_dir=dpd")
    plain = [row for row in _transmitter(None, np.arange(6, 26, 0.5).tolist()) if row["aclr_db"] >= _ACLR_DB][-1]
    for row in (plain, *_transmitter("dpd", _BACKOFFS_DB)):
        gain_db = row["output_power_db"] - plain["output_power_db"]
        print(
            f"{'With' if row['dpd'] else 'Without'} predistortion, at a back-off of {row['backoff_db']} dB: ACLR "
            f"{row['aclr_db']:.1f} dB, EVM {row['evm_db']:.1f} dB, output {row['output_power_db']:.1f} dB"
        )
        scenario = replace(PRESETS["cheap"], dpd=row["dpd"], pa_backoff_db=row["backoff_db"])
        for qam, points in _POINTS.items():
            results = evaluate("mtl_hwic", scenario=scenario, qam=qam, ebn0_db=np.add(points, gain_db), frames=_FRAMES)
            rates = ", ".join(f"{each['bler']:.2g} at {each['ebn0_db']:.1f} dB" for each in results.rows())
            print(f"  {qam}-QAM, block error rate: {rates}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("rounds", "link"))
    parser.add_argument("--amplifiers", nargs="+", choices=known.AMPLIFIERS, default=list(known.AMPLIFIERS))
    parser.add_argument("--kind", default="neural", help="of the predistorter")
    parser.add_argument("--play", choices=("probe", "signal"), default="probe")
    options = parser.parse_args()
    for name in options.amplifiers if options.part == "rounds" else [None]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            link() if name is None else rounds(name, options.kind, options.play)


if __name__ == "__main__":
    main()
