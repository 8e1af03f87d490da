import json
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import read_csv

from otsm_torch import InputError
from otsm_torch.link import AmplifierValues, PowerAmplifier
from otsm_torch.recordings import fit_amplifier, read_samples


@pytest.mark.parametrize(("delay", "gain"), [(0, 1), (37, 12 - 5j)])
def test_the_measured_amplifier(shared, delay, gain):
    x, y, test_x, test_y = (
        read_samples(shared / f"measured-pa/{a}_{b}.csv") for a in ("val", "test") for b in ("input", "output")
    )
    y, test_y = (gain * np.r_[np.zeros(delay), out] for out in (y, test_y))
    fit = fit_amplifier(x, y, 5, 8, (test_x, test_y))
    assert fit.nmse_db <= -30 and fit.measured.delay == delay


def test_a_known_amplifier_is_recovered_and_serves_a_link(otsm):
    x = torch.randn(1, 6000, dtype=torch.complex128)
    true = AmplifierValues(torch.tensor([[[1, 0, -0.03 + 0.02j], [0.1j, 0, 0]]], dtype=x.dtype), torch.tensor([99.0]))
    np.save("x.npy", x.numpy())
    np.save("y.npy", 3j * PowerAmplifier()(x, true).numpy()[0, 5:])
    otsm("fit-pa", "pa_input=x.npy", "pa_output=y.npy", "memory_depth=2", "order=3", "output_dir=pa")
    fit = json.loads(Path("pa/fit.json").read_text())
    assert fit["nmse_db"] < -35 and fit["delay_samples"] == pytest.approx(-5, abs=0.06) and Path("pa/fit.png").exists()
    for backoff in (3, 15):
        otsm(
            "evaluate",
            "scenario=0",
            "scenario.pa_model=pa/fit.json",
            f"scenario.pa_backoff_db={backoff}",
            "qam=64",
            "receivers=[lmmse]",
            "ebn0_db=[30]",
            "frames=4",
            f"output_dir={backoff}",
        )
    assert float(read_csv("3/results.csv")[0]["uncoded_ber"]) > 5 * float(read_csv("15/results.csv")[0]["uncoded_ber"])


def test_unrelated_or_short_measurements_are_refused():
    x, y = torch.randn(2, 2000, dtype=torch.complex128).numpy()
    with pytest.raises(InputError, match="does not follow"):
        fit_amplifier(x, y)
    with pytest.raises(InputError, match="Measure more"):
        fit_amplifier(x[:50], x[:50])
