"""Read responses from a file."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path

from pmcore._data.assemble import assemble
from pmcore._data.coding.declare import Categories, Codes
from pmcore._data.files.binary import open_npy, open_zarr
from pmcore._data.files.delimited import read_delimited
from pmcore._data.files.encodings import with_encoding
from pmcore._data.files.excel import read_excel
from pmcore._data.files.formats import FileOptions, blaming, recognise
from pmcore._data.files.header import Header
from pmcore._data.files.json_lines import is_json_lines, read_json_lines
from pmcore._data.files.packages import read_spss, read_stata
from pmcore._data.files.parquet import read_parquet
from pmcore._data.files.text import Encoding
from pmcore._data.layout.arrays import from_array
from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import Raw
from pmcore._data.layout.tables import from_table
from pmcore._data.responses import Responses
from pmcore._data.storage.dense import load
from pmcore._data.storage.pairs import Absent, Duplicates


def read_responses(
    path: str | os.PathLike[str],
    *,
    person: Hashable | list[Hashable] | None = None,
    item: Hashable | None = None,
    response: Hashable | None = None,
    columns: Sequence[Hashable] | None = None,
    missing: Codes = None,
    key: Codes = None,
    duplicates: Duplicates = "error",
    absent: Absent | None = None,
    sep: str | None = None,
    header: Header = "infer",
    encoding: str | None = None,
    sheet: str | int | None = None,
    on_disk: bool = False,
    categories: Categories = None,
    person_data: Sequence[Hashable] | None = None,
) -> Responses:
    """Read answers from a file.

    The format, compression, encoding, separator, header row and id column are recognised from the
    contents. Where the file is ambiguous, the error names the option that settles it.

    Parameters
    ----------
    path : str or path-like
        A local file of delimited text (also compressed), JSON in py-irt's layout, ``.npy`` or
        Stata. With the ``formats`` extra, also Parquet (a file or folder), Zarr, ``.xlsx``
        or SPSS.
    person, item, response, columns, missing, key, duplicates, absent, person_data
        As in `as_responses`.
    sep : str, optional
        The character between cells. A space stands for any run of spaces.
    header : int, None or "infer", default "infer"
        The row of column names in a text file or sheet, counting from 0 and including blank rows.
        None means that there is none.
    encoding : str, optional
        The encoding of a text file that has no byte-order mark. By default UTF-8, or else
        Windows-1252 with a warning.
    sheet : str or int, optional
        The sheet of a workbook in which several hold data.
    on_disk : bool, default False
        Leave ``.npy``, Zarr or wide Parquet data on disk, and read it block by block whenever it
        is needed. This is slower, but the matrix need not fit in memory. The file must stay
        unchanged, and a bad value beyond the first rows is found only when it is reached.
    categories
        As in `as_responses`. Inferring them reads data on disk once.

    Returns
    -------
    Responses
        The labelled matrix, which every model builder accepts.

    Notes
    -----
    In a wide file, a row of empty cells is a person with no answers. A blank line is not, and
    neither is a row with no answers whose id is empty too.

    See Also
    --------
    as_responses : The same for data in memory.
    """
    options = Options(
        person=person,
        item=item,
        response=response,
        columns=columns,
        missing=missing,
        key=key,
        duplicates=duplicates,
        absent=absent,
        categories=categories,
        person_data=person_data,
    )
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"read_responses takes a path, not {type(path).__name__}. For data in memory, use "
            "pmcore.as_responses."
        )
    file, asked = Path(path).expanduser(), FileOptions(sep, header, encoding, sheet, on_disk)

    def read_text(encoding: Encoding) -> Raw:
        if is_json_lines(file, encoding):
            asked.check("JSON")
            return read_json_lines(file, encoding, options)
        return from_table(read_delimited(file, encoding, sep, header, options), options)

    with blaming(file):
        asked.check(kind := recognise(file))
        if kind == "text":
            raw = with_encoding(read_text, file, encoding, lambda raw: (raw.persons, raw.items))
        elif kind == "Parquet":
            raw = read_parquet(file, on_disk, options)
        elif kind in (".npy", "Zarr"):
            lazy = from_array((open_npy if kind == ".npy" else open_zarr)(file), options)
            raw = lazy if on_disk else replace(lazy, store=lambda c: load(lazy.store(c)))
        elif kind == "Excel":
            raw = from_table(read_excel(file, sheet, header, options), options)
        else:
            raw = from_table((read_spss if kind == "SPSS" else read_stata)(file), options)
        return assemble(raw, options)
