"""CSV, TSV and other delimited text."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import pandas as pd
from pandas.api.types import union_categoricals

from pmcore._data.cells import show_some
from pmcore._data.files.header import SAMPLE_ROWS, Header, locate_table, name_columns
from pmcore._data.files.text import Encoding, open_text
from pmcore._data.layout.options import Options
from pmcore._data.layout.table import Table
from pmcore._guards import warn

# Commas come late because they are also decimal marks, and spaces last because they pad cells.
_SEPARATORS = "\t;|, "
# A chunk takes 32 MB as parsed, unless that leaves too few rows to repay each column's overhead.
_CHUNK_CELLS = 2**22
_MIN_CHUNK_ROWS = 4096


def read_delimited(
    path: Path, encoding: Encoding, sep: str | None, header: Header, options: Options
) -> Table:
    """Read every cell as text, at about a byte a cell."""
    if sep is not None and len(sep) != 1:
        raise ValueError(f"sep= must be one character, not {sep!r}. Use ' ' for runs of spaces.")
    with open_text(path, encoding) as text:
        lines = list(islice(text, SAMPLE_ROWS + (header if isinstance(header, int) else 0)))
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE)):
        sep, lines[0] = sep or hint[1], "\n"
    sep = sep or _guess_separator(lines)
    numbered = list(_split(lines, sep))
    rows = [[cell.strip() for cell in row] for _, row in numbered]
    names, n_above = locate_table(rows, header, options)
    skipped = numbered[n_above - 1][0] if n_above else 0
    data = [row for row in rows[n_above:] if len(row) > 1 or any(row)]
    if not data:
        raise ValueError("The file has a header but no responses below it.")
    # R writes row names without a heading for them.
    if names and all(len(row) == len(names) + 1 for row in data) and any(r[-1] for r in data):
        names = ["", *names]
    width = max(len(names or []), *map(len, data))

    try:
        body = _parse(path, encoding, sep, skipped, width)
    except pd.errors.ParserError as error:
        _check_lengths(path, encoding, sep, skipped, width, 0)
        raise ValueError(
            f"The file cannot be split at {sep!r} ({str(error).strip()}). Close any open quote, "
            "or pass sep=."
        ) from error
    # The parser pads short rows silently. Counting separators shows cheaply if there can be any.
    with open_text(path, encoding, skipped) as text:
        counts = (part.count(sep) for part in iter(lambda: text.read(2**20), ""))
        may_be_short = sep == " " or sum(counts) != len(body) * (width - 1)
    if may_be_short:
        needed = max(j + 1 for j, name in enumerate(names) if name) if names else width
        _check_lengths(path, encoding, sep, skipped, width, needed)
    return name_columns(body, names)


def _split(lines: Iterable[str], sep: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row, with the number of the line on which it ends."""
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row


def _guess_separator(lines: list[str]) -> str:
    lines = [line for line in lines if line.strip("\n ")]
    for sep in _SEPARATORS:
        try:
            rows = [row for _, row in _split(lines, sep)]
        except csv.Error:
            continue
        # The later rows decide, as the first may be a title.
        split = Counter(len(row) > 1 for row in rows[len(rows) // 2 :])
        if split[True] > split[False] and sum(len(row) > 1 for row in rows) >= min(2, len(rows)):
            return sep
    return ","


def _parse(path: Path, encoding: Encoding, sep: str, skipped: int, width: int) -> pd.DataFrame:
    with open_text(path, encoding, skipped) as text:
        reader = pd.read_csv(
            text,
            sep=r"\s+" if sep == " " else sep,
            header=None,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
            chunksize=max(_MIN_CHUNK_ROWS, _CHUNK_CELLS // width),
        )
        chunks = [[_shrink(column) for _, column in chunk.items()] for chunk in reader]
    columns = zip(*chunks, strict=True)
    return pd.DataFrame({j: union_categoricals(parts) for j, parts in enumerate(columns)})


def _shrink(column: pd.Series) -> pd.Categorical:
    # The parser's own categories may be inferred as numbers, which would turn the id 007 into 7.
    codes, distinct = pd.factorize(column.to_numpy())
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object))


def _check_lengths(
    path: Path, encoding: Encoding, sep: str, skipped: int, width: int, needed: int
) -> None:
    short = []
    with open_text(path, encoding, skipped) as text:
        for line, row in _split(text, sep):
            if len(row) > width:
                raise ValueError(
                    f"Line {skipped + line:,} has {len(row)} cells where {width} are expected. "
                    f"Quote cells that contain {sep!r}, or pass sep=."
                )
            if len(row) < needed and any(cell.strip() for cell in row):
                short.append(skipped + line)
    if short:
        warn(
            f"In {path.name}, line {show_some(short)} has fewer than {needed} cells, and the rest "
            "are read as missing. Remove any footer, and check that the file was not cut short."
        )
