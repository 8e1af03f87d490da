"""The text of a CSV file as cells and numbers. Its rows are taken a piece at a time, so memory stays near its size."""

import csv
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from otsm_torch._compute import Array
from otsm_torch.errors import InputError

COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #VALUE!
_LONGEST_NUMBER = 200  # characters
_PIECE = 2**18  # characters
_QUOTED = re.compile(r'("[^"\n]*")')
_CLEARLY_GROUPED = re.compile(r"[+-]?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?:\1\d{3}|(?!\1)[.,]\d+)")  # 1,234,567 or 1,234.5
_SPACED = re.compile(r"[+-]?\d{1,3}(?: \d{3})+(?:[.,]\d+)?")  # 1 234,5
Piece = tuple[int, str]  # the number of its first line, and whole lines


def number_in(cell: str) -> complex | float | None:
    if len(cell) > _LONGEST_NUMBER:
        return None
    text = cell.lstrip("'")
    with suppress(ValueError):
        return float(text.replace(",", "."))
    if grouped := _CLEARLY_GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    if _SPACED.fullmatch(text):
        return float(text.replace(" ", "").replace(",", "."))
    if re.search(r"\d.*[ijIJ]", text):
        with suppress(ValueError):
            return complex(re.sub(r"[iI](\)?)$", r"j\1", text.replace(",", ".").replace(" ", "").replace("+-", "-")))
    return None


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == " " or '"' not in line:  # `csv` has a limit on a cell, which a whole row vector is over.
        return [cell.strip() for cell in line.split(delimiter.strip(" ") or None)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _quoted_commas_as(new: str, text: str) -> str:
    parts = _QUOTED.split(text)
    if parts[1:]:
        parts[1::2] = "\n".join(parts[1::2]).replace(",", new).split("\n")
    return "".join(parts)


def pieces_of(text: str, start: int = 0) -> Iterator[Piece]:
    line = text.count("\n", 0, start) + 1
    while start < len(text):
        end = text.find("\n", start + _PIECE) + 1 or len(text)
        yield line, text[start:end]
        line, start = line + text.count("\n", start, end), end


@dataclass(frozen=True)
class Rows:
    """The rows of a table under its header."""

    path: Path
    pieces: Callable[[], Iterable[Piece]]
    delimiter: str
    header: list[str]  # which may come again among the rows
    width: int  # the most cells in a row
    unit: str = "Line"  # what a row is in the file

    def _marked(self, mark: str) -> Iterator[str]:
        """The text in which this character can be part of a number."""
        texts = (text for _, text in self.pieces() if mark in text)
        return (" ".join(_QUOTED.findall(text)) for text in texts) if mark == self.delimiter else texts

    def _groups_thousands(self, mark: str) -> bool:
        """Whether -2,946 is -2946. It is if no number in the file says otherwise, and some have no such mark."""
        m = re.escape(mark)
        decimal = re.compile(rf"{m}(?=\d)(?!\d{{3}}(?![\deE]))|\d{{4}}{m}\d|(?<![\d.,])(?:0\d*)?{m}\d")
        example = next(filter(None, (re.search(rf"\d+{m}\d+", text) for text in self._marked(mark))), None)
        if example is None or any(map(decimal.search, self._marked(mark))):
            return False
        if any(re.search(rf"{m}\d{{3}}[.,]\d", text) for text in self._marked(mark)):
            return True
        bare = (_QUOTED.sub("", text).replace(",", ";") if self.delimiter == "," else text for _, text in self.pieces())
        grouped = any(re.search(r"(?<![\w.,])[1-9]\d\d?(?![\w.,])", text) for text in bare)
        if grouped or mark == ",":
            warnings.warn(
                f"In {self.path}, {example[0]} is read as {example[0].replace(mark, '' if grouped else '.')}. If that "
                "is wrong, save the numbers with a decimal point and no thousands separator.",
                stacklevel=1,
            )
        return grouped

    def _plain_pieces(self) -> Iterator[Piece]:
        """Without thousands separators."""
        marks = ",." if self.delimiter in ";\t" else ","
        mark = next(filter(self._groups_thousands, marks), None)
        for line, text in self.pieces():
            if mark == self.delimiter:
                text = _quoted_commas_as("", text)
            elif mark:
                text = text.replace(mark, "")
            yield line, text

    def _at_once(self, text: str, columns: list[int], kind: type) -> Array | None:
        """By NumPy's parser, many times faster. None if the piece holds anything but plain rows."""
        mark = re.escape(self.delimiter)
        too_wide = rf"^(?:[^{mark}\n]*+{mark}){{{self.width}}}[{mark} ]*+[^{mark}\s]"
        if self.delimiter == " ":
            too_wide = rf"^[ \t]*+(?:\S++[ \t]++){{{self.width}}}\S"
        elif self.delimiter == "," and '"' in text:
            text = _quoted_commas_as(".", text)
        if "#" in text or not text.strip() or re.search(too_wide, text, re.MULTILINE):
            return None
        text = text if self.delimiter == "," else text.replace(",", ".")
        if kind is complex:
            text = (text if self.delimiter == " " else text.replace(" + ", "+").replace(" - ", "-")).replace("i", "j")
        lines = text.split("\n")
        with suppress(ValueError):
            table: Array = np.loadtxt(
                lines, kind, None, self.delimiter.strip(" ") or None, usecols=columns, ndmin=2, quotechar='"'
            )
            return table if np.isfinite(table).all() else None
        return None

    def _one_by_one(self, piece: Piece, columns: list[int], kind: type, *, first: bool) -> Iterator[list[complex]]:
        for line, text in enumerate(piece[1].split("\n"), piece[0]):
            row = cells_of(text, self.delimiter)
            if not any(row) or COMMENT.match(row[0]) or row == self.header:
                continue
            if first and not re.search(r"\d", text):  # the units
                continue
            numbers = [number_in(row[k]) if k < len(row) else None for k in columns]
            values = [n for n in numbers if n is not None and type(n) in (float, kind) and math.isfinite(abs(n))]
            if len(values) < len(numbers) or any(row[self.width :]):
                place = f"{self.unit} {line} of {self.path}"
                raise InputError(f"{place} is not a sample: {text[:60]!r}. Mend or remove it.")
            first = False
            yield values

    def read(self, columns: list[int], kind: type = float, count: float = math.inf) -> Array:
        """These columns of the first `count` rows, as float or complex `[rows, columns]`."""
        tables, found = list[Array](), 0
        for piece in self._plain_pieces():
            wanted = int(min(count - found, len(piece[1])))
            if wanted <= 0:
                break
            if (table := self._at_once(piece[1], columns, kind)) is None:
                rows = islice(self._one_by_one(piece, columns, kind, first=not found), wanted)
                table = np.array(list(rows), kind).reshape(-1, len(columns))
            tables.append(table[:wanted])
            found += len(tables[-1])
        if not found:
            raise InputError(f"{self.path} holds no rows of samples. Save them as two columns, I and Q.")
        return np.concatenate(tables)
