"""The paper's figures 3 and 4: the effective matrices, and where the image and the DC terms fall in the grid."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from otsm_torch._compute import Array
from otsm_torch.analysis import io_relation
from otsm_torch.errors import InputError
from otsm_torch.evaluation.labels import case_label
from otsm_torch.evaluation.plan import Case
from otsm_torch.evaluation.tables import save_table
from otsm_torch.link import FrameSource

_MAX_DRAWN_SAMPLES = 1024
_RANGE_DB = 50
_COLUMNS = ("case", "term", "row", "column", "magnitude")


def _pictures(case: Case, seed: int, matrices: bool) -> dict[str, Array]:
    frame = case.frame
    # The paper's relations leave out the amplifier and the timing offset.
    scenario = replace(case.scenario, pa_order=0, pa_depth=0, pa_model=None, pa_kind="polynomial", timing_offset=0.0)
    source = FrameSource(frame, case.channel, scenario, seed=seed, dtype=torch.complex128)
    relation = io_relation(source.link, source.draw(1, case.ebn0_db[0]).state).in_delay_sequency()
    if matrices:
        return {
            "signal": relation.direct.toarray(),
            "conjugate": relation.conjugate.toarray(),
            "Tx DC": relation.dc_channel.toarray(),
        }
    shape = (frame.delay_bins, frame.sequency_bins)
    symbol = np.zeros(shape, complex)
    symbol[frame.data_rows // 2, frame.sequency_bins // 4] = 1
    terms = {
        "one symbol": relation.direct @ symbol.ravel(),
        "its conjugate (SCSI)": relation.conjugate @ symbol.ravel(),
        "Tx DC": relation.tx_dc_term,
        "Rx DC (ZSI)": relation.rx_dc_term,
    }
    return {name: term.reshape(shape) for name, term in terms.items()}


def save_structure(cases: tuple[Case, ...], seed: int, folder: Path, *, matrices: bool) -> None:
    """A row of pictures for each case, as structure.png, .pdf and .csv."""
    if any(case.frame.delay_bins * case.frame.sequency_bins > _MAX_DRAWN_SAMPLES for case in cases):
        raise InputError(f"Only frames of up to {_MAX_DRAWN_SAMPLES} samples can be drawn. Lower M or N.")
    if any(case.stages for case in cases):
        raise InputError("The input-output relations have no model of further stages. Leave the stages out.")
    pictures = [_pictures(case, seed, matrices) for case in cases]
    rows = [
        dict(zip(_COLUMNS, (case.label, name, int(row), int(column), float(abs(values[row, column])))))
        for case, terms in zip(cases, pictures)
        for name, values in terms.items()
        for row, column in np.argwhere(abs(values) > 1e-9)
    ]
    save_table(folder / "structure", _COLUMNS, rows, lambda: _figure(cases, pictures, matrices))


def _figure(cases: tuple[Case, ...], pictures: list[dict[str, Array]], matrices: bool) -> Figure:
    labels = ("Column (m N + n)", "Row (m N + n)") if matrices else ("Sequency", "Delay")
    figure = Figure(figsize=(2.8 * len(pictures[0]) + 1, 2.9 * len(cases)), layout="constrained")
    grid = figure.subplots(len(cases), len(pictures[0]), squeeze=False)
    for case, terms, line in zip(cases, pictures, grid):
        for (name, values), axes in zip(terms.items(), line):
            level = 20 * np.log10(abs(values) + 1e-12)
            image = axes.imshow(level, vmin=5 - _RANGE_DB, vmax=5, cmap="Blues", interpolation="nearest")
            axes.set(title=f"{case_label(case.label)}: {name}".lstrip(": "), xlabel=labels[0], ylabel=labels[1])
    figure.colorbar(image, ax=grid, label="Magnitude (dB)", shrink=0.8)
    return figure
