"""Complex samples from CSV files, as instruments and spreadsheets save them."""

import csv
import re
import unicodedata
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from otsm_torch._files import read_text
from otsm_torch.errors import InputError
from otsm_torch.formats.recording import Recording, recording_of
from otsm_torch.formats.rohde_schwarz import END_OF_HEADER, csv_channels
from otsm_torch.formats.table_text import COMMENT, Rows, cells_of, number_in, pieces_of

MAX_TABLE_BYTES = 128 * 2**20
_NAMES = (("i", "re", "real", "inphase"), ("q", "im", "imag", "imaginary", "quadrature"))
_OUTPUT = {"out", "output", "y", "rx"}
_HEAD_LINES = 2000  # that the titles may take
_SAMPLED = 4096  # characters of a line, to tell its delimiter by
_WIDEST = 16  # cells in a row; more make it a vector
_POLAR = {"mag", "magnitude", "amplitude", "abs", "angle", "deg", "rad", "db", "dbm"}


class _Row(NamedTuple):
    start: int  # in the text
    cells: list[str]


def _is_data(row: list[str]) -> bool:
    numbers = [number for number in map(number_in, row) if number is not None]
    return len(numbers) >= 2 or (len(numbers) == 1 and isinstance(numbers[0], complex))


def _delimiter(text: str) -> str:
    """The first that splits most of the last lines into numbers. A comma comes late, as it may be a decimal mark."""
    lines = [line for line in text.rstrip().rsplit("\n", _HEAD_LINES)[-_HEAD_LINES:] if re.search(r"\d", line)][-100:]
    sample = [line[:_SAMPLED] for line in lines]
    scores = {mark: sum(_is_data(cells_of(line, mark)[:_WIDEST]) for line in sample) for mark in ";\t| ,"}
    if any(", " in line or " ," in line for line in sample) or any(
        line.rstrip().endswith(("i", "j", ")")) for line in lines
    ):
        del scores[" "]
    return max(scores, key=lambda mark: scores[mark])


def _columns(path: Path, header: list[str], first: list[str]) -> list[list[int]]:
    """For each signal, its complex column or those of I and Q. An input comes before an output."""
    numeric = [k for k, cell in enumerate(first) if number_in(cell) is not None]
    spaced = (
        re.sub(r"(?<=[a-z])(?=[IQ]\b)|(?<=\b[IQ])(?=[a-z]{2})(?!mag|uad|n.?phase|ndex)", " ", name) for name in header
    )
    words = [set(re.findall(r"[a-z]+", re.sub(r"in.?phase", "inphase", name.lower()))) for name in spaced]

    def ordered(columns: list[int]) -> list[int]:
        return sorted(columns, key=lambda k: k < len(words) and bool(words[k] & _OUTPUT))

    if 1 <= len(whole := [k for k in numeric if isinstance(number_in(first[k]), complex)]) <= 2:
        return [[k] for k in ordered(whole)]
    real, imag = (ordered([k for k, name in enumerate(words) if name.intersection(names)]) for names in _NAMES)
    if 1 <= len(real) == len(imag) <= 2 and not set(real) & set(imag):
        return [list(pair) for pair in zip(real, imag)]
    if len(numeric) in (2, 4 * (not header)) and not any(name & (_POLAR | {"time", "index"}) for name in words):
        return [numeric[k : k + 2] for k in range(0, len(numeric), 2)]
    raise InputError(
        f"{path} does not show which columns are I and Q. Name them I and Q in a header, or I_in, Q_in, I_out and "
        "Q_out for an amplifier."
    )


def _head(text: str, delimiter: str) -> list[_Row]:
    """The first rows that are neither blank nor comments."""
    rows = (_Row(line.start(), cells_of(line[0], delimiter)) for line in re.finditer(r"[^\n]+", text))
    return list(islice((row for row in rows if any(row.cells) and not COMMENT.match(row.cells[0])), _HEAD_LINES))


def _upright(rows: list[_Row]) -> str | None:
    """A row vector, or a few, as columns between semicolons and without their titles."""
    vectors = [row.cells for row in rows if len(row.cells) > _WIDEST or _is_data(row.cells)]
    if not 1 <= len(vectors) <= 4 or len({*map(len, vectors)}) > 1 or len(vectors[0]) <= _WIDEST:
        return None
    lines = map(";".join, zip(*vectors))
    return "\n".join(iter(lambda: "\n".join(islice(lines, 2**16)), ""))


def _stated_rate(titles: list[list[str]]) -> float | None:
    """Keysight's files give the time between samples."""
    step = next((number_in(row[1]) for row in titles if row[0] == "XDelta" and row[1:]), None)
    return float(f"{1 / step:.12g}") if isinstance(step, float) and 1e-15 < step < 1e3 else None


def _read(path: Path, text: str, delimiter: str, rows: list[_Row], unit: str = "Line") -> Recording | list[Recording]:
    titles = [row.cells for row in rows]
    if after := [k + 1 for k, cells in enumerate(titles[:-2]) if cells[0] == END_OF_HEADER]:
        names, pieces = titles[after[0]], partial(pieces_of, text, rows[after[0] + 1].start)
        return csv_channels(Rows(path, pieces, delimiter, names, len(names)), titles[: after[0]])
    # A title can hold numbers too, so the data start after the first row that names I and Q, if there is one.
    names_of = ({re.sub("_?(in|out)$", "", cell.lower()) for cell in cells} for cells in titles[:200])
    named = next((k for k, names in enumerate(names_of) if names >= {"i", "q"}), -1)
    start = next((k for k, cells in enumerate(titles) if k > named and _is_data(cells)), None)
    if start is None:
        raise InputError(f"{path} holds no rows of samples. Save them as two columns, I and Q.")
    header = titles[named] if named >= 0 else titles[start - 1] if start else []
    width = len(header) if named >= 0 else max(len(header), len(titles[start]))
    pieces = partial(pieces_of, text, rows[named + 1 if named >= 0 else start].start)
    columns = _columns(path, header, titles[start])
    kind = complex if len(columns[0]) == 1 else float
    table = Rows(path, pieces, delimiter, header, width, unit).read([k for own in columns for k in own], kind)
    return recording_of(path, table.view(complex), _stated_rate(titles[:start]))


def open_table(path: Path) -> Recording | list[Recording]:
    """Titles above the samples and blank rows are passed over."""
    text = read_text(path, MAX_TABLE_BYTES, words_matter=False)
    if not text.isascii():
        text = re.sub("[\ufeff\u200b\u200e\u200f]", "", unicodedata.normalize("NFKC", text).replace("\u2212", "-"))
    try:
        rows = _head(text, delimiter := _delimiter(text))
        if END_OF_HEADER not in text and (upright := _upright(rows)):
            return _read(path, upright, ";", _head(upright, ";"), "Column")
        return _read(path, text, delimiter, rows)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV table ({error}). Save the samples as two columns, I and Q.") from error
