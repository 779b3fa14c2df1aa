"""An item table from a file: delimited text, a workbook, or py-irt's JSON."""

import json
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from pmcore._data.cells import meaning
from pmcore._data.files.delimited import read_delimited
from pmcore._data.files.encodings import with_encoding
from pmcore._data.files.excel import read_excel
from pmcore._data.files.formats import FileOptions, blaming, recognise
from pmcore._data.files.json_lines import is_json_lines
from pmcore._data.files.text import Encoding, open_text
from pmcore._data.labels import tidy
from pmcore._data.layout.options import Options
from pmcore._data.layout.table import Table
from pmcore._families.tables.frames import labelled


def read_file(path: Path, options: FileOptions) -> pd.DataFrame:
    """Return a file's cells, with the items' labels as the index if it has any."""

    def read_text(encoding: Encoding) -> pd.DataFrame:
        if not is_json_lines(path, encoding):
            return _frame(read_delimited(path, encoding, options.sep, options.header, Options()))
        options.check("JSON")
        with open_text(path, encoding) as text:
            return from_mapping(json.loads(text.read()))

    with blaming(path):
        options.check(kind := recognise(path))
        if kind == "Excel":
            return _frame(read_excel(path, options.sheet, options.header, Options()))
        if kind != "text":
            raise ValueError(f"This is a {kind} file. Read it with pandas, and pass the DataFrame.")
        return with_encoding(read_text, path, options.encoding, lambda frame: [frame.index])


def from_mapping(given: Mapping) -> pd.DataFrame:
    """Return a dict of columns as a frame, or the items among py-irt's parameters."""
    if not ("diff" in given and "item_ids" in given):
        return pd.DataFrame(given)
    columns = {k: given[k] for k in ("disc", "diff", "lambdas", "irt_model") if k in given}
    if any(isinstance(value, list) for value in given["diff"]):
        raise ValueError("py-irt's multidimensional model cannot be read. Use one of its others.")
    ids = given["item_ids"]
    if isinstance(ids, Mapping):  # By position, which JSON turns into text.
        ids = [ids[key] for key in sorted(ids, key=int)]
    return pd.DataFrame(columns, pd.Index(ids))


def _frame(table: Table) -> pd.DataFrame:
    """Join a file's columns, with labels as pandas would read them and without empty rows."""
    columns = [table.column(j).astype(object) for j in range(len(table.names))]
    cells = pd.concat(columns, axis=1).map(lambda v: v.strip() if isinstance(v, str) else v)
    cells = cells[(cells != "").any(axis=1)].set_axis(table.names, axis=1).reset_index(drop=True)
    frame = labelled(cells)
    for name in frame.columns.intersection(["scale", "group"]):
        has = frame[name].map(meaning).notna()
        frame[name] = pd.Series(tidy(frame[name][has]).to_numpy(object), frame.index[has])
    return frame if frame.index.name is None else frame.set_axis(tidy(frame.index))
