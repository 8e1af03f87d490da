"""Error-rate plots, fit for a paper."""

import math
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.ticker import MaxNLocator

from otsm_torch._files import save_figure
from otsm_torch.errors import InputError, check_choice
from otsm_torch.evaluation.curves import METRICS, REFERENCE, axis_of, curves, overheads_differ
from otsm_torch.evaluation.labels import as_text, axis_label, case_label, waveform_label
from otsm_torch.evaluation.looks import ENTRIES, KNOWLEDGE, SPARE_COLOURS
from otsm_torch.evaluation.tables import STYLE, Row
from otsm_torch.receivers.table import ANALYTICAL

_VARIANT_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999999")
_NARROW_INCHES = 4.0  # Axes narrower than this get a smaller legend.
_MOST_STRETCHES = 20  # of the y axis by 5 %, to make room for it
AXIS_LABELS = {"ebn0_db": "$E_b/N_0$ (dB)", "esn0_db": "$E_s/N_0$ (dB)", "total_ebn0_db": "Total $E_b/N_0$ (dB)"}
_GOODPUT = "goodput"
_PLOTTED = METRICS | {_GOODPUT: "Goodput (bit/s/Hz)"}
_UNEQUAL_OVERHEADS = "Not the total energy: the overheads differ"
Curves = dict[tuple[str, str, str], list[Row]]


def look_of(row: Row) -> dict[str, Any]:
    """How a row's receiver is drawn. The line says what it is told. Rows from a CSV file need only its name."""
    name = row["receiver"]
    known = (vars(ENTRIES[name]) if name in ENTRIES else {"label": name, "knows": "samples"}) | row
    told, line = ("", ":") if name in ANALYTICAL else KNOWLEDGE[known["knows"]]
    colour, marker = known.get("colour"), known.get("marker")
    return {
        "label": as_text(f"{known['label']} ({told})" if told else known["label"]),
        "color": colour if is_color_like(colour) else SPARE_COLOURS[0],
        "marker": marker if marker in MarkerStyle.markers else "o",
        "linestyle": line,
        "markersize": 4,
        "linewidth": 1.2,
    }


def _limits(curve: list[Row], metric: str) -> list[Row]:
    """The points with no errors whose upper limit says something: that the curve goes on falling."""
    if metric == _GOODPUT:
        return []
    lowest = min((row[metric] for row in curve if row[metric] > 0), default=math.inf)
    clean = [row for row in curve if row[metric] == 0 and row["frames"] and row[f"{metric}_high"] < lowest]
    return clean if curve[0]["sweep_key"] else clean[:1]


def _draw(axes: Axes, curve: list[Row], metric: str, axis: str, look: dict[str, Any]) -> None:
    x = "sweep_value" if curve[0]["sweep_key"] else axis
    seen, clean = [row for row in curve if row[metric] > 0 or metric == _GOODPUT], _limits(curve, metric)
    xs = [row[x] for row in seen]
    axes.plot(xs, [row[metric] for row in seen], **look)
    if curve[0]["receiver"] not in ANALYTICAL:
        low, high = ([row[f"{metric}_{end}"] for row in seen] for end in ("low", "high"))
        axes.vlines(xs, low, high, look["color"], lw=0.7, alpha=0.6)
    if clean:
        limits = [row[f"{metric}_high"] for row in clean]
        axes.plot([row[x] for row in clean], limits, "v", color=look["color"], mfc="none", ms=6)


def _looks(grouped: Curves) -> tuple[dict[tuple[str, str], dict[str, Any]], list[Artist]]:
    """A look for each variant and receiver, and the legend. Colour shows the variant only among few receivers."""
    own = {key[1:]: look_of(curve[0]) for key, curve in grouped.items()}
    variants = list(dict.fromkeys(variant for variant, _ in own))
    receivers = {look["label"]: look for look in own.values()}
    if len(variants) == 1:
        return own, [Line2D([], [], **look) for look in own.values()]
    palette, spare, few = dict(zip(variants, cycle(_VARIANT_COLOURS))), cycle(SPARE_COLOURS), len(receivers) <= 3
    looks = {}
    for (variant, name), look in own.items():
        colour = palette[variant] if few else look["color"] if variant == variants[0] else next(spare)
        looks[variant, name] = look | {"color": colour, "label": f"{case_label(variant)}: {look['label']}".lstrip(": ")}
    if not few:
        return looks, [Line2D([], [], **look) for look in looks.values()]
    bands = [Line2D([], [], lw=4, color=colour, label=case_label(name)) for name, colour in palette.items()]
    return looks, [*(Line2D([], [], **look | {"color": "grey"}) for look in receivers.values()), *bands]


def _shared_axis(rows: list[Row]) -> str:
    """The total Eb/N0 if any curve was measured against it, or else the first curve's axis."""
    return "total_ebn0_db" if any(axis_of(row) == "total_ebn0_db" for row in rows) else axis_of(rows[0])


def _draw_panels(places: dict[str, Axes], grouped: Curves, metric: str) -> list[Artist]:
    """Returns the entries of the legend."""
    looks, entries = _looks(grouped)
    for panel, axes in places.items():
        own = {key[1:]: curve for key, curve in grouped.items() if key[0] == panel}
        rows, fresh = [row for curve in own.values() for row in curve], not axes.has_data()
        sweep_key, axis = rows[0]["sweep_key"], _shared_axis(rows)
        x_label = axis_label(sweep_key) if sweep_key else AXIS_LABELS[axis]
        drawn = vars(axes).setdefault("_otsm_rows", [])  # A user may draw several results on the same axes.
        drawn += rows
        if axis != "total_ebn0_db" and overheads_differ(drawn):
            x_label += f"\n{_UNEQUAL_OVERHEADS}"
        axes.set(yscale="linear" if metric == _GOODPUT else "log", xlabel=x_label, ylabel=_PLOTTED[metric])
        if not sweep_key:
            axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        axes.autoscale(axis="y")
        for key, curve in own.items():
            _draw(axes, curve, metric, axis, looks[key])
        axes.grid(True, which="major", lw=0.4, alpha=0.6)
        axes.grid(True, which="minor", lw=0.2, alpha=0.4)
        if metric == _GOODPUT:
            axes.set_ylim(bottom=0)
            continue
        rates = [r[metric] or r[f"{metric}_high"] for curve in own.values() for r in curve if r["frames"]]
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, min(rates, default=0) / 30) if fresh else bottom, min(1.3, top))
    if any(_limits(curve, metric) for curve in grouped.values()):
        entries.append(Line2D([], [], ls="", marker="v", color="grey", mfc="none", label="No errors: 95 % limit"))
    return entries


def plot_rows(rows: list[Row], axes: Axes | None, metric: str, legend: bool, panel: str | None) -> Axes:
    check_choice("metric", metric, _PLOTTED)
    grouped = curves(rows, metric)
    if not (panels := list(dict.fromkeys(key[0] for key in grouped))):
        raise InputError(f"These results hold no {metric}. Let the evaluation run, or choose another metric.")
    if panel is not None or len(panels) > 1:
        check_choice("panel", panel, panels)
        grouped = {key: curve for key, curve in grouped.items() if key[0] == panel}
    if axes is None:
        from matplotlib import pyplot  # It starts a GUI backend, which nothing else here needs.

        axes = pyplot.subplots(layout="constrained")[1]
    earlier = axes.get_legend_handles_labels()[0]
    entries = _draw_panels({panel or panels[0]: axes}, grouped, metric)
    if legend:
        _legend_under_curves(axes, [*earlier, *entries])
    return axes


def _legend_under_curves(axes: Axes, entries: list[Artist]) -> None:
    """Inside the axes, where no layout can cut it off. The y axis is lengthened until it covers nothing."""
    figure: Any = axes.get_figure(root=True)
    size = 6.5 if axes.bbox.width < _NARROW_INCHES * figure.dpi else 8
    style: dict[str, Any] = {"loc": "lower left", "fontsize": size, "handlelength": 2.6, "handletextpad": 0.5}
    style |= {"columnspacing": 0.8, "labelspacing": 0.25, "borderpad": 0.3, "borderaxespad": 0.3}
    figure.draw_without_rendering()
    for columns in (2, 1) if len(entries) > 3 else (1,):
        box = axes.legend(entries, [str(e.get_label()) for e in entries], ncols=columns, **style).get_window_extent()
        if box.x1 < axes.bbox.x1:
            break
    for _ in range(_MOST_STRETCHES):
        lines = (line.get_transform().transform_path(line.get_path()) for line in axes.lines)
        if not any(len(path) and path.intersects_bbox(box.padded(size), filled=False) for path in lines):
            break
        bottom, top = axes.get_ylim()
        axes.set_ylim(top * (bottom / top) ** 1.05, top)


def _title(rows: list[Row]) -> str:
    words: dict[str, Any] = {"waveform": waveform_label, "qam": "{}-QAM".format, "scenario": "scenario {}".format}
    words["code_rate"] = lambda rate: "uncoded" if rate == "none" else f"rate {rate}"
    said = [say(rows[0][key]) for key, say in words.items() if len({row[key] for row in rows}) == 1]
    return ", ".join(said + ["further stages"] * all(row.get("stages") for row in rows))


def error_rate_figure(rows: list[Row], metric: str) -> Figure:
    grouped = curves(rows, metric)
    panels = list(dict.fromkeys(key[0] for key in grouped))
    across = 2 if len(panels) == 4 else min(3, len(panels))
    down = math.ceil(len(panels) / across)
    size = (7.0, 4.0) if len(panels) == 1 else (3.1 * across + 2.2, 2.8 * down + 0.4)
    figure = Figure(figsize=size, layout="constrained")
    places = {panel: figure.add_subplot(down, across, k + 1, title=as_text(panel)) for k, panel in enumerate(panels)}
    entries = _draw_panels(places, grouped, metric)
    labels = [str(entry.get_label()) for entry in entries]
    figure.legend(entries, labels, loc="outside right center", frameon=False, fontsize=8, handlelength=3)
    figure.suptitle(as_text(_title(rows)), fontsize=10)
    return figure


def loss_figure(table: list[Row], rows: list[Row]) -> Figure:
    """Bars of the SNR loss, from `crossings`."""
    shown, looks = [row for row in table if row["case"] != REFERENCE], {r["receiver"]: look_of(r) for r in rows}
    figure = Figure(figsize=(7, 1.2 + 0.2 * len(shown)), layout="constrained")
    axes, places = figure.subplots(), range(len(shown))
    bars = axes.barh(places, [r["loss_db"] or 0 for r in shown], color=[looks[r["receiver"]]["color"] for r in shown])
    notes = [r["note"] or "no reference" if r["loss_db"] is None else f"{r['loss_db']:.1f} dB" for r in shown]
    axes.bar_label(bars, notes, padding=3, fontsize=7)
    names = [f"{as_text(r['panel'])}  {case_label(r['case'])}  {looks[r['receiver']]['label']}" for r in shown]
    axes.set_yticks(places, names, fontsize=7)
    axes.set(
        xlabel=f"Loss against ideal hardware at a {METRICS[shown[0]['metric']].lower()} of {shown[0]['target']:g} (dB)"
    )
    axes.margins(x=0.2, y=0.01)
    axes.invert_yaxis()
    return figure


def save_plots(rows: list[Row], folder: str | Path, table: list[Row] | None = None) -> None:
    """Draw `Results.rows()` as ber, bler, goodput and, for a coded link, uncoded_ber; and loss if `table` has any.

    Each is written as PNG and PDF.
    """
    coded = any(row["code_rate"] != "none" for row in rows)
    with matplotlib.rc_context(STYLE):
        for metric in _PLOTTED:
            if curves(rows, metric) and (coded or metric != "uncoded_ber"):
                save_figure(error_rate_figure(rows, metric), Path(folder, metric))
        if table and any(row["loss_db"] is not None for row in table):
            save_figure(loss_figure(table, rows), Path(folder, "loss"))
