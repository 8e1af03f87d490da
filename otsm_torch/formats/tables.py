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
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #VALUE!
_POLAR = {"mag", "magnitude", "amplitude", "abs", "angle", "deg", "rad", "db", "dbm"}


def _number(cell: str) -> complex | float | None:
    text = cell.lstrip("'").replace(",", ".")
    try:
        return float(text)
    except ValueError:
        try:
            return (
                complex(re.sub(r"[iI](\)?)$", r"j\1", text.replace(" ", "")))
                if re.search(r"\d.*[ijIJ]", text)
                else None
            )
        except ValueError:
            return None


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    split = (
        (line.split() for line in lines)
        if delimiter == " "
        else (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines)
    )
    return [[cell.strip() for cell in row] for row in split]


def _is_data(row: list[str]) -> bool:
    numbers = [number for number in map(_number, row) if number is not None]
    return len(numbers) >= 2 or (len(numbers) == 1 and isinstance(numbers[0], complex))


def _delimiter(lines: list[str]) -> str:
    """The first that splits most of the last lines into numbers. A comma comes late, as it may be a decimal mark."""
    sample = [line for line in lines[-2000:] if re.search(r"\d", line)][-100:]
    scores = {mark: sum(map(_is_data, _rows(sample, mark))) for mark in ";\t| ,"}
    if any(", " in line or " ," in line for line in sample) or any(
        line.rstrip().endswith(("i", "j", ")")) for line in sample
    ):
        del scores[" "]
    return max(scores, key=lambda mark: scores[mark])


def _columns(path: Path, header: list[str], first: list[str]) -> list[int]:
    numeric = [k for k, cell in enumerate(first) if _number(cell) is not None]
    if len(whole := [k for k in numeric if isinstance(_number(first[k]), complex)]) == 1:
        return whole
    words = [set(re.findall(r"[a-z]+", re.sub(r"in.phase", "inphase", name.lower()))) for name in header]
    named = [[k for k, name in enumerate(words) if name.intersection(names)] for names in _NAMES]
    if all(len(found) == 1 for found in named) and named[0] != named[1]:
        return [named[0][0], named[1][0]]
    if len(numeric) == 2 and not any(name & (_POLAR | {"time", "index"}) for name in words):
        return numeric
    raise InputError(
        f"{path} does not show which columns are I and Q. Name them I and Q in a header, or keep only those two."
    )


def read_table(path: Path) -> Array:
    """Two columns of I and Q, or one of complex numbers. Titles above them and blank rows are passed over."""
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
    # A title can hold numbers too, so the data start after the last row that names I and Q, if there is one.
    headers = [k for k, (_, row) in enumerate(rows[:200]) if {c.lower() for c in row} >= {"i", "q"}]
    start = next((k for k, (_, row) in enumerate(rows) if _is_data(row) and k > min(headers, default=-1)), None)
    if start is None:
        raise InputError(f"{path} holds no rows of samples. Save them as two columns, I and Q.")
    header = rows[min(headers, default=start - 1)][1] if start else []
    columns = _columns(path, header, rows[start][1])
    samples: list[complex] = []
    width = len(header) if headers else max(len(header), len(rows[start][1]))
    for line, row in rows[start if not headers else headers[0] + 1 :]:
        if row == header or (not samples and not re.search(r"\d", "".join(row))):  # the names again, or the units
            continue
        numbers = [_number(row[k]) if k < len(row) else None for k in columns]
        values = [complex(number) for number in numbers if number is not None and math.isfinite(abs(number))]
        if len(values) < len(columns) or any(row[width:]):
            raise InputError(f"Line {line} of {path} is not a sample: {lines[line - 1][:60]!r}. Mend or remove it.")
        samples.append(values[0] + 1j * values[1] if len(values) == 2 else values[0])
    return np.array(samples, complex)
