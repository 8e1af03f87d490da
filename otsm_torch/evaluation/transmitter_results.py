"""The tables and the plots of a transmitter's measurements."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from otsm_torch.evaluation.labels import case_label, waveform_label
from otsm_torch.evaluation.looks import SPARE_COLOURS, SPARE_MARKERS
from otsm_torch.evaluation.tables import Row, save_table, write_csv


@dataclass
class TransmitterResults:
    """Three tables, each a list of rows. Every row names its `case` and its `waveform`.

    Attributes:
        rows: For each `backoff_db`: `evm_percent`, `evm_db`, `aclr_lower_db`, `aclr_upper_db`, and the `papr_db` and
            `data_papr_db` that one block in a hundred exceeds. `own_backoff` marks the scenario's own.
            `output_power_db` is the amplifier's mean output over the level that the back-off counts from.
        ccdf: The `share` of blocks whose peak is over `papr_db`, and the `data_share` of those without their pilot.
        spectra: For each `backoff_db`, the `density_db` over the mean in the channel at each `frequency_hz`.
    """

    rows: list[Row] = field(default_factory=list)
    ccdf: list[Row] = field(default_factory=list)
    spectra: list[Row] = field(default_factory=list)

    def save(self, folder: str | Path) -> None:
        """transmitter.csv, papr.csv and spectrum.csv, and the plots as transmitter.png and .pdf."""
        for name, rows in (("papr", self.ccdf), ("spectrum", self.spectra)):
            write_csv(Path(folder, f"{name}.csv"), tuple(rows[0]), rows)
        save_table(Path(folder, "transmitter"), tuple(self.rows[0]), self.rows, self.figure)

    def figure(self) -> Figure:
        """EVM and ACLR against back-off, the PAPR's CCDF, and the spectra at the scenario's own back-off."""
        figure = Figure(figsize=(8.5, 6.2), layout="constrained")
        evm, aclr, ccdf, spectrum = figure.subplots(2, 2).flat
        for k, (case, waveform) in enumerate(dict.fromkeys((row["case"], row["waveform"]) for row in self.rows)):
            rows, shares, density = (
                [r for r in table if (r["case"], r["waveform"]) == (case, waveform)] for table in vars(self).values()
            )
            colour, own = SPARE_COLOURS[k % len(SPARE_COLOURS)], next(r["backoff_db"] for r in rows if r["own_backoff"])
            look: dict[str, Any] = {
                "color": colour,
                "marker": SPARE_MARKERS[k % len(SPARE_MARKERS)],
                "fillstyle": "none",
            }
            backoffs, label = (
                [row["backoff_db"] for row in rows],
                f"{case_label(case)} {waveform_label(waveform)}",
            )
            evm.plot(backoffs, [row["evm_db"] for row in rows], label=label.strip(), **look)
            aclr.plot(backoffs, [min(row["aclr_lower_db"], row["aclr_upper_db"]) for row in rows], **look)
            for key, line in (("share", "-"), ("data_share", "--")):
                ccdf.plot(*zip(*((r["papr_db"], r[key]) for r in shares if r[key] > 0)), line, color=colour)
            points = ((r["frequency_hz"] / 1e6, r["density_db"]) for r in density if r["backoff_db"] == own)
            spectrum.plot(*zip(*points), color=colour, lw=0.8)
        evm.set(xlabel="Input back-off (dB)", ylabel="EVM (dB)")
        aclr.set(xlabel="Input back-off (dB)", ylabel="ACLR, the worse side (dB)")
        ccdf.set(xlabel="PAPR (dB); dashed without the pilot", ylabel="Share of blocks above", yscale="log")
        spectrum.set(xlabel="Offset (MHz), at the scenario's back-off", ylabel="Density (dB)", ylim=(-80, 20))
        for axes in figure.axes:
            axes.grid(True, lw=0.3, alpha=0.5)
        figure.legend(loc="outside upper center", ncols=4, frameon=False)
        return figure
