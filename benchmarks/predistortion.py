"""Predistortion where the truth is known. Each part takes about a quarter of an hour.

    python -m benchmarks.predistortion rounds [--amplifiers doherty] [--kind gmp]
    python -m benchmarks.predistortion link

`rounds` runs two rounds of capture, fit-pa, fit-dpd and predistort, with the default settings, on known amplifiers.
`link` finds how much more power the amplifier of scenario=cheap sends at an ACLR of 45 dB, and the block error rates.
"""

import argparse
import contextlib
import io
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import known_amplifiers as known
from otsm_torch.cli import main as command
from otsm_torch.evaluation import evaluate, evaluate_transmitter
from otsm_torch.settings import PRESETS, Scenario

_CAPTURE, _FRESH, _WRAP = 50_000, 200_000, 4000
_ACLR_DB, _FRAMES = 45, 256
# Each modulation's Eb/N0 with predistortion. Without, the same noise leaves as much less as the power is lower.
_POINTS = {4: (8, 12, 20), 16: (12, 16, 24)}


def _otsm(line: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if command(line.split()):
            raise SystemExit(1)


def _predistorted(signal: known.Samples, dpd: str) -> known.Samples:
    """As a generator would loop it."""
    np.pad(signal, _WRAP, "wrap").astype(np.complex64).tofile("given.cf32")
    _otsm(f"predistort dpd={dpd} input=given.cf32 sample_rate_hz={known.SAMPLE_RATE_HZ} output=drive.cf32")
    return np.fromfile("drive.cf32", np.complex64)[_WRAP:-_WRAP].astype(complex)


def rounds(name: str, kind: str) -> None:
    amplifier = known.AMPLIFIERS[name]
    rates = f"sample_rate_hz={known.SAMPLE_RATE_HZ} bandwidth_hz={known.BANDWIDTH_HZ}"
    signal, fresh = known.ofdm(_CAPTURE, seed=1), known.ofdm(_FRESH, seed=2)
    drive, plain = signal, amplifier(fresh)
    print(f"{name}, {kind}: {known.aclr_dbc(plain):.1f} dBc before", flush=True)
    for k in range(2):
        drive.astype(np.complex64).tofile(f"x{k}.cf32")
        known.captured(amplifier(drive), seed=k).astype(np.complex64).tofile(f"y{k}.cf32")
        xs, ys = (",".join(f"{side}{n}.cf32" for n in range(k + 1)) for side in "xy")
        _otsm(f"fit-pa pa_input=[{xs}] pa_output=[{ys}] output_dir=pa{k}")
        _otsm(f"fit-dpd amplifier=pa{k} input=x0.cf32 {rates} kind={kind} output_dir=dpd{k}")
        drive, sent = _predistorted(signal, f"dpd{k}"), amplifier(_predistorted(fresh, f"dpd{k}"))
        said = json.loads(Path(f"dpd{k}/dpd.json").read_text())["simulated"]
        error = sent / (np.vdot(fresh, sent) / np.vdot(fresh, fresh)) - fresh
        ratios = (
            np.linalg.norm(plain) / np.linalg.norm(sent),
            np.mean(error * fresh) / fresh.var(),
            error.mean() / fresh.std(),
        )
        loss_db, image_dbc, dc_dbc = 20 * np.log10(np.abs(ratios))
        print(
            f"  round {k + 1}: {said['after']['aclr_dbc']:.1f} dBc through the fit, "
            f"{said['second_after']['aclr_dbc']:.1f} through the second model, and truly {known.aclr_dbc(sent):.1f} "
            f"on a new signal, for {loss_db:.2f} dB of mean power; image {image_dbc:.0f} dBc, DC {dc_dbc:.0f} dBc",
            flush=True,
        )


def _loudest(scenario: Scenario) -> tuple[Scenario, float]:
    """At the least back-off, in half decibels, from which on both sides keep the ACLR; and the output power there."""
    rows = evaluate_transmitter(scenario, waveforms="otsm", backoff_db=np.arange(2, 26, 0.5), frames=32).rows
    failing = [k for k, row in enumerate(rows) if min(row["aclr_lower_db"], row["aclr_upper_db"]) < _ACLR_DB]
    row = rows[max(failing, default=-1) + 1]
    print(
        f"{'with' if scenario.dpd else 'without'}: back-off {row['backoff_db']} dB, EVM {row['evm_db']:.1f} dB, "
        f"ACLR {min(row['aclr_lower_db'], row['aclr_upper_db']):.1f} dB, output {row['output_power_db']:.1f} dB"
    )
    return replace(scenario, pa_backoff_db=row["backoff_db"]), row["output_power_db"]


def link() -> None:
    _otsm("fit-pa scenario=cheap scenario.pa_backoff_db=10 output_dir=pa")
    _otsm("fit-dpd amplifier=pa bandwidth_hz=12.5e6 output_dir=dpd")
    (plain, quiet), (predistorted, loud) = (_loudest(replace(PRESETS["cheap"], dpd=dpd)) for dpd in (None, "dpd"))
    middle = replace(predistorted, pa_backoff_db=10)
    (row,) = evaluate_transmitter(middle, waveforms="otsm", backoff_db=None, frames=32).rows
    cases = {
        "without": (plain, quiet),
        "with": (predistorted, loud),
        "with, at 10 dB": (middle, row["output_power_db"]),
    }
    for qam, points in _POINTS.items():
        for name, (scenario, power_db) in cases.items():
            ebn0_db = [point + power_db - loud for point in points]
            rows = evaluate(["mtl_hwic", "oracle"], scenario=scenario, qam=qam, ebn0_db=ebn0_db, frames=_FRAMES).rows()
            rates = ", ".join(f"{r['receiver']} {r['bler']:.2g} at {r['ebn0_db']:.1f} dB" for r in rows)
            print(f"{qam}-QAM {name} (output {power_db:.1f} dB): {rates}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("rounds", "link"))
    parser.add_argument("--amplifiers", nargs="+", choices=known.AMPLIFIERS, default=list(known.AMPLIFIERS))
    parser.add_argument("--kind", default="neural", help="of the predistorter")
    options = parser.parse_args()
    for name in options.amplifiers if options.part == "rounds" else [None]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            link() if name is None else rounds(name, options.kind)


if __name__ == "__main__":
    main()
