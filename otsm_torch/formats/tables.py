"""Complex samples from CSV files, as instruments and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from otsm_torch._compute.kernels import Array
from otsm_torch._files import read_text
from otsm_torch.errors import InputError

MAX_TABLE_BYTES = 128 * 2**20
_NAMES = (("i", "re", "real", "inphase"), ("q", "im", "imag", "imaginary", "quadrature"))
_OUTPUT = {"out", "output", "y", "rx"}
_LONGEST_NUMBER = 200  # characters
_WIDEST = 16  # cells in a row; more make it a vector
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #VALUE!
_POLAR = {"mag", "magnitude", "amplitude", "abs", "angle", "deg", "rad", "db", "dbm"}


def _number(cell: str) -> complex | float | None:
    if len(cell) > _LONGEST_NUMBER:
        return None
    text = cell.lstrip("'").replace(",", ".")
    try:
        return float(text)
    except ValueError:
        try:
            return (
                complex(re.sub(r"[iI](\)?)$", r"j\1", text.replace(" ", "").replace("+-", "-")))
                if re.search(r"\d.*[ijIJ]", text)
                else None
            )
        except ValueError:
            return None


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    def cells(line: str) -> list[str]:
        if delimiter == " " or '"' not in line:  # `csv` has a limit on a cell, which a whole row vector is over.
            return line.split(delimiter.strip(" ") or None)
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])

    return [[cell.strip() for cell in cells(line)] for line in lines]


def _is_data(row: list[str]) -> bool:
    numbers = [number for number in map(_number, row) if number is not None]
    return len(numbers) >= 2 or (len(numbers) == 1 and isinstance(numbers[0], complex))


def _delimiter(lines: list[str]) -> str:
    """The first that splits most of the last lines into numbers. A comma comes late, as it may be a decimal mark."""
    sample = [line for line in lines[-2000:] if re.search(r"\d", line)][-100:]
    scores = {mark: sum(_is_data(row[:_WIDEST]) for row in _rows(sample, mark)) for mark in ";\t| ,"}
    if any(", " in line or " ," in line for line in sample) or any(
        line.rstrip().endswith(("i", "j", ")")) for line in sample
    ):
        del scores[" "]
    return max(scores, key=lambda mark: scores[mark])


def _columns(path: Path, header: list[str], first: list[str]) -> list[list[int]]:
    """For each signal, its complex column or those of I and Q. An input comes before an output."""
    numeric = [k for k, cell in enumerate(first) if _number(cell) is not None]
    spaced = (
        re.sub(r"(?<=[a-z])(?=[IQ]\b)|(?<=\b[IQ])(?=[a-z]{2})(?!mag|uad|n.?phase|ndex)", " ", name) for name in header
    )
    words = [set(re.findall(r"[a-z]+", re.sub(r"in.?phase", "inphase", name.lower()))) for name in spaced]

    def ordered(columns: list[int]) -> list[int]:
        return sorted(columns, key=lambda k: k < len(words) and bool(words[k] & _OUTPUT))

    if 1 <= len(whole := [k for k in numeric if isinstance(_number(first[k]), complex)]) <= 2:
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


def _upright(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """A row vector, or a few, as columns and without their titles."""
    vectors = [row for _, row in rows if len(row) > _WIDEST or _is_data(row)]
    if not 1 <= len(vectors) <= 4 or len({*map(len, vectors)}) > 1 or len(vectors[0]) <= _WIDEST:
        return rows
    return [(rows[-1][0], list(cells)) for cells in zip(*vectors) if any(cells)]


def _stated_rate(titles: list[list[str]]) -> float | None:
    """Keysight's files give the time between samples."""
    step = next((_number(row[1]) for row in titles if row[0] == "XDelta" and row[1:]), None)
    return float(f"{1 / step:.12g}") if isinstance(step, float) and 1e-15 < step < 1e3 else None


def read_table(path: Path) -> tuple[Array, float | None]:
    """One or two signals, [time, signals], and any sample rate. Titles above them and blank rows are passed over."""
    text = unicodedata.normalize("NFKC", read_text(path, MAX_TABLE_BYTES, words_matter=False)).replace("\u2212", "-")
    lines = re.sub("[\ufeff\u200b\u200e\u200f]", "", text).split("\n")
    try:
        rows = [
            (n, row)
            for n, row in enumerate(_rows(lines, _delimiter(lines)), 1)
            if any(row) and not _COMMENT.match(row[0])
        ]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV table ({error}). Save the samples as two columns, I and Q.") from error
    rows = _upright(rows)
    # A title can hold numbers too, so the data start after the last row that names I and Q, if there is one.
    headers = [
        k for k, (_, row) in enumerate(rows[:200]) if {re.sub("_?(in|out)$", "", c.lower()) for c in row} >= {"i", "q"}
    ]
    start = next((k for k, (_, row) in enumerate(rows) if _is_data(row) and k > min(headers, default=-1)), None)
    if start is None:
        raise InputError(f"{path} holds no rows of samples. Save them as two columns, I and Q.")
    header = rows[min(headers, default=start - 1)][1] if start else []
    columns = _columns(path, header, rows[start][1])
    samples: list[list[complex]] = []
    width = len(header) if headers else max(len(header), len(rows[start][1]))
    for line, row in rows[start if not headers else headers[0] + 1 :]:
        if row == header or (not samples and not re.search(r"\d", "".join(row))):  # the names again, or the units
            continue
        numbers = [_number(row[k]) if k < len(row) else None for own in columns for k in own]
        values = [complex(number) for number in numbers if number is not None and math.isfinite(abs(number))]
        if len(values) < len(numbers) or any(row[width:]):
            raise InputError(f"Line {line} of {path} is not a sample: {lines[line - 1][:60]!r}. Mend or remove it.")
        samples.append(values)
    if not samples:
        raise InputError(f"{path} holds no rows of samples. Save them as two columns, I and Q.")
    table = np.array(samples, complex).reshape(len(samples), len(columns), -1)
    return table @ np.array([1, 1j])[: table.shape[2]], _stated_rate([row for _, row in rows[:start]])
