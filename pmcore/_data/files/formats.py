"""Which format a file has, which options apply to it, and errors that name it."""

import csv
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path

from pmcore._data.files.header import Header

_SIGNATURES = {
    b"PAR1": "Parquet",
    b"\x93NUMPY": ".npy",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
}
_OPTIONS = {
    "text": {"sep", "header", "encoding"},
    "JSON": {"encoding"},
    "Excel": {"sheet", "header"},
    "Parquet": {"on_disk"},
    ".npy": {"on_disk"},
    "Zarr": {"on_disk"},
}
_DAMAGE = (EOFError, csv.Error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class FileOptions:
    """The options of `read_responses` that are about the file, which documents them."""

    sep: str | None = None
    header: Header = "infer"
    encoding: str | None = None
    sheet: str | int | None = None
    on_disk: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.header, bool):
            raise TypeError("header= takes a row number such as 0, or None for no header.")

    def check(self, kind: str) -> None:
        """Refuse an option that does not apply to this format."""
        for name in (f.name for f in fields(self) if getattr(self, f.name) != f.default):
            if name not in _OPTIONS.get(kind, ()):
                kinds = ", ".join(other for other, names in _OPTIONS.items() if name in names)
                raise ValueError(f"{name}= does not apply to {kind} files, only to these: {kinds}.")


def recognise(path: Path) -> str:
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


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put the file's name before whatever is found wrong with it."""
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"{path}: The file is damaged or incomplete ({error}). Copy or save it again."
        ) from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}").with_traceback(error.__traceback__) from None
