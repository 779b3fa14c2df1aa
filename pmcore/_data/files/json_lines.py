"""JSON lines or a JSON array, in py-irt's layout or as the flat rows of a table."""

import io
import json
from array import array
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd

from pmcore._data.files.text import Encoding, open_text
from pmcore._data.labels import check_shape, warn_of_lookalikes
from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import Raw
from pmcore._data.layout.table import Table
from pmcore._data.layout.tables import from_table, identify
from pmcore._data.storage.pairs import Pairs

_LAYOUT = 'Each line should look like {"subject_id": "ann", "responses": {"q1": 1, "q2": 0}}.'


def is_json_lines(path: Path, encoding: Encoding) -> bool:
    """Tell whether a text file starts with a JSON object."""
    with open_text(path, encoding) as text:
        start = "".join(text.read(4096).split())
    return start.startswith(('{"', "[{")) or bool({".jsonl", ".jsonlines"} & set(path.suffixes))


def read_json_lines(path: Path, encoding: Encoding, options: Options) -> Raw:
    """Read JSON objects, one a line or in an array."""
    with open_text(path, encoding) as text:
        records = _records(text)
        first = next(records, None)
        if first is None:
            raise ValueError("The file is empty.")
        if isinstance(first[1].get("responses"), tuple | list):
            return _from_subjects(chain([first], records), options)
        frame = pd.DataFrame([first[1], *(record for _, record in records)])
    if any(isinstance(value, tuple | list) for value in first[1].values()) and not options.item:
        raise ValueError(f'{first[0]} has nested values but no "responses". {_LAYOUT}')
    return from_table(Table.from_pandas(frame, from_file=True), options)


def _records(text: io.TextIOBase) -> Iterator[tuple[str, dict[str, object]]]:
    """Yield each object with its place in the file."""
    for number, line in enumerate(text, 1):
        if line.lstrip().startswith("["):
            values = _parse(line + text.read(), number)
            assert isinstance(values, list)
            yield from (_as_record(f"Entry {k}", value) for k, value in enumerate(values, 1))
        elif line.strip():
            yield _as_record(f"Line {number}", _parse(line.strip(), number))


def _parse(text: str, line: int) -> object:
    try:
        # Objects become tuples of pairs, since a dict would hide a repeated item.
        return json.loads(text, object_pairs_hook=tuple)
    except json.JSONDecodeError as error:
        line += error.lineno - 1
        raise ValueError(f"Line {line} is not JSON ({error.msg}). {_LAYOUT}") from None


def _as_record(place: str, value: object) -> tuple[str, dict[str, object]]:
    if not isinstance(value, tuple):
        raise ValueError(f"{place} is not a JSON object. {_LAYOUT}")
    record = dict(value)
    if len(record) < len(value):
        raise ValueError(f"{place} gives a field twice. Remove one.")
    return place, record


def _from_subjects(records: Iterator[tuple[str, dict[str, object]]], options: Options) -> Raw:
    options.allow("py-irt's layout", "person", "duplicates", "absent")
    subjects, counts, columns = [], [], array("i")
    values: list[object] = []
    items: dict[str, int] = {}
    fields = list(map(str, options.person_columns)) or ["subject_id"]
    for place, record in records:
        subject, answers = [record.get(field) for field in fields], record.get("responses")
        for field, part in zip(fields, subject, strict=True):
            if not isinstance(part, str | int | float) or not str(part).strip():
                raise ValueError(f'{place} has no "{field}". {_LAYOUT} Or pass person=.')
        if not isinstance(answers, tuple) or any(isinstance(v, list) for _, v in answers):
            raise ValueError(f'{place} has no "responses" with a value for each item. {_LAYOUT}')
        subjects.append(subject)
        counts.append(len(answers))
        columns.extend(items.setdefault(item, len(items)) for item, _ in answers)
        values.extend(value for _, value in answers)
    ids = Table.from_pandas(pd.DataFrame(subjects), from_file=True)
    rows, persons = identify(ids, list(range(len(fields))))
    # Each key is tidied once, not each time that it occurs.
    merged, labels = pd.factorize(pd.Index([normalize("NFC", item.strip()) for item in items]))
    warn_of_lookalikes(persons, "person")
    warn_of_lookalikes(labels, "item")
    check_shape((len(persons), len(items)))
    cells = np.repeat(rows, counts), merged[np.asarray(columns)], pd.Series(values, dtype=object)
    pairs = Pairs(*cells, persons, options.duplicates, options.absent)
    return Raw(persons, labels, pairs.store)
