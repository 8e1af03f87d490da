"""`otsm fit-pa`."""

from typing import Any

from otsm_torch.amplifiers import fit_amplifier
from otsm_torch.cli.building import output_folder, path_of
from otsm_torch.formats import read_samples


def run_fit_pa(config: dict[str, Any]) -> float:
    x, y = (read_samples(path_of(config, key)) for key in ("pa_input", "pa_output"))
    test = None
    if config["test_input"] is not None or config["test_output"] is not None:
        test = read_samples(path_of(config, "test_input")), read_samples(path_of(config, "test_output"))
    fit, folder = fit_amplifier(x, y, config["memory_depth"], config["order"], test), output_folder(config)
    fit.save(folder)
    print(
        f"NMSE {fit.nmse_db:.2f} dB on {len(fit.checked.x)} samples left out of the fit; a plain gain gives "
        f"{fit.linear_nmse_db:.2f} dB. The output lags by {fit.measured.delay:.2f} samples.\n"
        f"Use it with: scenario.pa_model={folder / 'fit.json'} scenario.pa_backoff_db=9"
    )
    return fit.nmse_db
