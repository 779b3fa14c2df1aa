"""JSON lines, in py-irt's layout or as the flat rows of a table."""

import json
from array import array
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmcore._data.files.text import open_text
from pmcore._data.labels import check_shape, tidy
from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import Raw
from pmcore._data.layout.table import Table
from pmcore._data.layout.tables import from_table
from pmcore._data.storage.pairs import Pairs

_LAYOUT = 'Each line should look like {"subject_id": "ann", "responses": {"q1": 1, "q2": 0}}.'


def is_json_lines(path: Path, encoding: str) -> bool:
    """Tell whether a text file starts with a JSON object."""
    with open_text(path, encoding) as text:
        start = "".join(text.read(4096).split())
    return start.startswith(('{"', "[{")) or bool({".jsonl", ".jsonlines"} & set(path.suffixes))


def read_json_lines(path: Path, encoding: str, options: Options) -> Raw:
    """Read one JSON object a line."""
    with open_text(path, encoding) as text:
        records = _records(text)
        first = next(records, None)
        if first is None:
            raise ValueError("The file is empty.")
        if isinstance(first[1].get("responses"), tuple | list):
            return _from_subjects(chain([first], records), options)
        frame = pd.DataFrame([first[1], *(record for _, record in records)])
    if any(isinstance(value, tuple | list) for value in first[1].values()) and not options.item:
        raise ValueError(f'Line {first[0]} has nested values but no "responses". {_LAYOUT}')
    return from_table(Table.from_pandas(frame, from_file=True), options)


def _records(text: Any) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in enumerate(text, 1):
        # Files that were joined together have byte-order marks in the middle.
        if line := line.lstrip("\ufeff").strip():
            try:
                # Objects become tuples of pairs, since a dict would hide a repeated item.
                record = json.loads(line, object_pairs_hook=tuple)
            except json.JSONDecodeError as error:
                raise ValueError(f"Line {number} is not JSON ({error.msg}). {_LAYOUT}") from None
            if not isinstance(record, tuple):
                raise ValueError(f"Line {number} is not a JSON object. {_LAYOUT}")
            yield number, dict(record)


def _from_subjects(records: Iterator[tuple[int, dict[str, Any]]], options: Options) -> Raw:
    options.allow("py-irt's layout", "person", "duplicates", "absent")
    subjects, counts, columns = [], [], array("i")
    values: list[Any] = []
    items: dict[str, int] = {}
    field = str(options.person or "subject_id")
    for number, record in records:
        subject, answers = record.get(field), record.get("responses")
        if not isinstance(subject, str | int | float) or not str(subject).strip():
            raise ValueError(f'Line {number} has no "{field}". {_LAYOUT} Or pass person=.')
        if not isinstance(answers, tuple) or any(isinstance(v, list) for _, v in answers):
            raise ValueError(f'Line {number} has no "responses" with one value an item. {_LAYOUT}')
        subjects.append(subject)
        counts.append(len(answers))
        columns.extend(items.setdefault(item.strip(), len(items)) for item, _ in answers)
        values.extend(value for _, value in answers)
    rows, persons = pd.factorize(tidy(subjects))
    check_shape((len(persons), len(items)))
    cells = np.repeat(rows, counts), np.asarray(columns), pd.Series(values, dtype=object)
    pairs = Pairs(*cells, persons, options.duplicates, options.absent)
    return Raw(persons, pd.Index(list(items)), pairs.store)
