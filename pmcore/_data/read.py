"""Read responses from a file."""

import csv
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

from pmcore._data.assemble import assemble
from pmcore._data.files.binary import open_npy, open_zarr
from pmcore._data.files.delimited import read_delimited
from pmcore._data.files.encodings import with_encoding
from pmcore._data.files.excel import read_excel
from pmcore._data.files.header import Header
from pmcore._data.files.json_lines import is_json_lines, read_json_lines
from pmcore._data.files.packages import read_spss, read_stata
from pmcore._data.files.parquet import read_parquet
from pmcore._data.files.text import Encoding
from pmcore._data.layout.options import Options
from pmcore._data.layout.raw import Raw
from pmcore._data.layout.tables import from_table
from pmcore._data.responses import Responses
from pmcore._data.storage.pairs import Absent, Duplicates

_SIGNATURES = {
    b"PAR1": "Parquet",
    b"\x93NUMPY": ".npy",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
}
_FILE_OPTIONS = {
    "text": {"sep", "header", "encoding"},
    "JSON": {"encoding"},
    "Excel": {"sheet", "header"},
    "Parquet": {"on_disk"},
    ".npy": {"on_disk"},
    "Zarr": {"on_disk"},
}
_DAMAGE = (EOFError, csv.Error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def read_responses(
    path: str | os.PathLike[str],
    *,
    person: Hashable | list[Hashable] | None = None,
    item: Hashable | None = None,
    response: Hashable | None = None,
    columns: Sequence[Hashable] | None = None,
    missing: Any = None,
    key: Any = None,
    duplicates: Duplicates = "error",
    absent: Absent | None = None,
    sep: str | None = None,
    header: Header = "infer",
    encoding: str | None = None,
    sheet: str | int | None = None,
    on_disk: bool = False,
    categories: Any = None,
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
    if isinstance(header, bool):
        raise TypeError("header= takes a row number such as 0, or None for no header.")
    file = Path(path).expanduser()
    used = {
        "sep": sep is not None,
        "header": header != "infer",
        "encoding": encoding is not None,
        "sheet": sheet is not None,
        "on_disk": on_disk,
    }
    given = [name for name in used if used[name]]

    def read_text(encoding: Encoding) -> Raw:
        if is_json_lines(file, encoding):
            _check_file_options("JSON", given)
            return read_json_lines(file, encoding, options)
        return from_table(read_delimited(file, encoding, sep, header, options), options)

    try:
        kind = _recognise(file)
        _check_file_options(kind, given)
        if kind == "text":
            raw = with_encoding(read_text, file, encoding)
        elif kind == "Parquet":
            raw = read_parquet(file, on_disk, options)
        elif kind in (".npy", "Zarr"):
            raw = (open_npy if kind == ".npy" else open_zarr)(file, on_disk, options)
        elif kind == "Excel":
            raw = from_table(read_excel(file, sheet, header, options), options)
        else:
            raw = from_table((read_spss if kind == "SPSS" else read_stata)(file), options)
        return assemble(raw, options)
    except _DAMAGE as error:
        raise ValueError(
            f"{file}: The file is damaged or incomplete ({error}). Copy or save it again."
        ) from error
    except ValueError as error:
        raise ValueError(f"{file}: {error}").with_traceback(error.__traceback__) from None


def _recognise(path: Path) -> str:
    """Name a file's format from its contents, since names often lie."""
    if path.is_dir():
        if any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
            return "Zarr"
        return "Parquet"
    with path.open("rb") as stream:
        start = stream.read(16)
    for signature, kind in _SIGNATURES.items():
        # A header may begin with the same letters, but a binary file does not go on as text.
        if start.startswith(signature) and not (kind == "Parquet" and start[4:5] >= b" "):
            return kind
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return "Excel"
    # Stata's formats before version 13 have no signature.
    return "Stata" if path.suffix.lower() == ".dta" else "text"


def _check_file_options(kind: str, given: list[str]) -> None:
    for name in given:
        if name not in _FILE_OPTIONS.get(kind, ()):
            kinds = ", ".join(other for other, names in _FILE_OPTIONS.items() if name in names)
            raise ValueError(f"{name}= does not apply to {kind} files, only to these: {kinds}.")
