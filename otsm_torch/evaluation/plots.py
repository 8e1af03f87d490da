"""Error-rate plots, fit for a paper."""

import math
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from otsm_torch._files import save_figure
from otsm_torch.evaluation.curves import METRICS, curves
from otsm_torch.evaluation.plan import ANALYTICAL, PRACTICAL, TOLD_ALL
from otsm_torch.evaluation.results import Row

# Colours that readers with colour blindness can tell apart, and markers that survive printing in grey.
_LOOKS = {
    "single_tap": ("#999999", "1"),
    "lmmse": ("#882255", "x"),
    "mfgs": ("#E69F00", "^"),
    "vamp_em": ("#56B4E9", "D"),
    "near_ml": ("#CC79A7", "P"),
    "ml": ("#332288", "*"),
    "pilot": ("#009E73", "h"),
    "classical_hwic": ("#0072B2", "s"),
    "mtl_hwic": ("#D55E00", "o"),
    "oracle": ("#000000", "+"),
    "ml_true": ("#000000", "2"),
    "abep": ("#117733", ""),
    "abep_printed": ("#AA4499", "."),
}
_VARIANT_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999999")
_SPARE_COLOURS = ("#882255", "#999933", "#332288", "#44AA99", "#999999", "#661100", "#AA4499")
STYLE: dict[Any, Any] = {"font.size": 9, "pdf.fonttype": 42, "text.parse_math": True}


def as_text(label: Any) -> str:
    return str(label).replace("$", r"\$")


def _name(receiver: str) -> tuple[str, str]:
    """The legend's entry, and a line style that says what the receiver is told."""
    if receiver in PRACTICAL:
        return receiver, "-"
    if receiver in ANALYTICAL:
        return f"{receiver} (analysis)", ":"
    return (f"{receiver} (told everything)", "-.") if receiver in TOLD_ALL else (f"{receiver} (told the CSI)", "--")


def _draw(axes: Axes, curve: list[Row], metric: str, colour: str) -> bool:
    """Returns whether the curve has an upper limit."""
    receiver = curve[0]["receiver"]
    x = "sweep_value" if curve[0]["sweep_key"] else "ebn0_db"
    seen, clean = [r for r in curve if r[metric] > 0], [r for r in curve if r[metric] == 0 and r["frames"]]
    xs = [r[x] for r in seen]
    axes.plot(xs, [r[metric] for r in seen], _name(receiver)[1], color=colour, marker=_LOOKS[receiver][1], ms=4, lw=1.2)
    if receiver not in ANALYTICAL:
        axes.vlines(
            xs, [r[f"{metric}_low"] for r in seen], [r[f"{metric}_high"] for r in seen], colour, lw=0.7, alpha=0.6
        )
    axes.plot([r[x] for r in clean], [r[f"{metric}_high"] for r in clean], "v", color=colour, mfc="none", ms=6)
    return bool(clean)


def _title(rows: list[Row]) -> str:
    words: dict[str, Any] = {"waveform": str.upper, "qam": "{}-QAM".format, "scenario": "scenario {}".format}
    words["code_rate"] = lambda rate: "uncoded" if rate == "none" else f"rate {rate}"
    return ", ".join(say(rows[0][key]) for key, say in words.items() if len({row[key] for row in rows}) == 1)


def _legend(pairs: list[tuple[str, str]]) -> tuple[dict[tuple[str, str], str], list[Line2D]]:
    """A colour for each variant and receiver, and the legend. Colour shows the variant only among few receivers."""

    def entry(receiver: str, colour: str, variant: str = "") -> Line2D:
        label, line = _name(receiver)
        label = f"{as_text(variant)} {label}".strip()
        return Line2D([], [], ls=line, marker=_LOOKS[receiver][1], ms=4, color=colour, label=label)

    variants, receivers = (list(dict.fromkeys(part)) for part in zip(*pairs))
    if len(variants) > 1 and len(receivers) <= 3:
        palette = dict(zip(variants, cycle(_VARIANT_COLOURS)))
        bands = [Line2D([], [], lw=4, color=colour, label=as_text(name)) for name, colour in palette.items()]
        return {pair: palette[pair[0]] for pair in pairs}, [entry(name, "grey") for name in receivers] + bands
    spare = cycle(_SPARE_COLOURS)
    colours = {(v, r): _LOOKS[r][0] if v == variants[0] else next(spare) for v, r in pairs}
    return colours, [entry(r, colour, v if len(variants) > 1 else "") for (v, r), colour in colours.items()]


def error_rate_figure(rows: list[Row], metric: str) -> Figure:
    grouped = curves(rows, metric)
    panels = list(dict.fromkeys(key[0] for key in grouped))
    across = 2 if len(panels) == 4 else min(3, len(panels))
    down = math.ceil(len(panels) / across)
    size = (7.0, 4.0) if len(panels) == 1 else (3.1 * across + 2.2, 2.8 * down + 0.4)
    figure = Figure(figsize=size, layout="constrained")
    places = {panel: figure.add_subplot(down, across, k + 1, yscale="log") for k, panel in enumerate(panels)}
    colours, entries = _legend(list(dict.fromkeys(key[1:] for key in grouped)))
    limits = False
    for (panel, variant, receiver), curve in grouped.items():
        axes = places[panel]
        limits |= _draw(axes, curve, metric, colours[variant, receiver])
        axes.set(
            xlabel=as_text(curve[0]["sweep_key"]) or "$E_b/N_0$ (dB)", ylabel=METRICS[metric], title=as_text(panel)
        )
        axes.grid(True, which="both", lw=0.3, alpha=0.5)
    for panel, axes in places.items():
        rates = [
            r[metric] or r[f"{metric}_high"]
            for r in rows
            if r["panel"] == panel and r[metric] is not None and r["frames"]
        ]
        axes.set_ylim(max(axes.get_ylim()[0], min(rates, default=0) / 30), min(1.3, axes.get_ylim()[1]))
    if limits:
        entries.append(Line2D([], [], ls="", marker="v", color="grey", mfc="none", label="no errors: 95 % upper limit"))
    figure.legend(handles=entries, loc="outside right center", frameon=False, fontsize=8, handlelength=3)
    figure.suptitle(as_text(_title(rows)), fontsize=10)
    return figure


def loss_figure(table: list[Row]) -> Figure:
    """Bars of the SNR loss, from `crossings`."""
    shown = [row for row in table if row["case"] != "ideal"]
    figure = Figure(figsize=(7, 1.2 + 0.2 * len(shown)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(
        range(len(shown)), [r["loss_db"] or 0 for r in shown], color=[_LOOKS[r["receiver"]][0] for r in shown]
    )
    notes = [r["note"] or "no reference" if r["loss_db"] is None else f"{r['loss_db']:.1f} dB" for r in shown]
    axes.bar_label(bars, notes, padding=3, fontsize=7)
    axes.set_yticks(
        range(len(shown)), [as_text(f"{r['panel']}  {r['case']}  {r['receiver']}") for r in shown], fontsize=7
    )
    axes.set(
        xlabel=f"Loss against ideal hardware at a {METRICS[shown[0]['metric']].lower()} of {shown[0]['target']:g} (dB)"
    )
    axes.margins(x=0.2, y=0.01)
    axes.invert_yaxis()
    return figure


def save_plots(rows: list[Row], folder: Path, table: list[Row] | None = None) -> None:
    """ber, bler and, for a coded link, uncoded_ber; and loss if `table` has any. Each as PNG and PDF."""
    coded = any(row["code_rate"] != "none" for row in rows)
    with matplotlib.rc_context(STYLE):
        for metric in METRICS:
            if curves(rows, metric) and (coded or metric != "uncoded_ber"):
                save_figure(error_rate_figure(rows, metric), folder / metric)
        if table and any(row["loss_db"] is not None for row in table):
            save_figure(loss_figure(table), folder / "loss")
