"""Choose the encoding of a text file, and mend bytes that do not follow it."""

import codecs
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import pandas as pd

from pmcore._data.cells import show_some
from pmcore._data.files.text import Encoding, open_bytes
from pmcore._guards import warn

Contents = TypeVar("Contents")
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_MENDING = "pmcore-windows-1252"
_ESCAPED = re.compile("[\udc80-\udcff]")
_PROPER = re.compile("[^\x00-\x7f\udc80-\udcff]")
# More bytes that are not UTF-8 than this suggest another encoding, and not damage.
_FEW_STRAYS = 3
_OTHER_ENCODING = (
    "If the whole file is in another encoding, pass encoding=, such as 'cp1252' or 'shift_jis'."
)


def with_encoding(
    read: Callable[[Encoding], Contents],
    path: Path,
    encoding: str | None,
    labels_of: Callable[[Contents], Iterable[pd.Index]],
) -> Contents:
    """Call a reader with the file's encoding: the one that it marks, is given, or seems to have."""
    with open_bytes(path) as stream:
        head = stream.read(4096)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    name = marked or _known(encoding) or _unmarked_utf16(head)
    if name is None and b"\0" in head:
        raise ValueError(
            "The file has zero bytes, so it is neither text nor a known format. Save it as CSV, "
            "JSON lines, Parquet, .npy, Zarr, .xlsx, SPSS .sav or Stata .dta."
        )
    try:
        return read(Encoding(name or "utf-8"))
    except UnicodeError as error:
        if name not in (None, "utf-8", "utf-8-sig"):
            raise ValueError(f"The file is not {name} text ({error}). {_OTHER_ENCODING}") from None
    return _read_mended(read, path, labels_of, declared=encoding is not None)


def _read_mended(
    read: Callable[[Encoding], Contents],
    path: Path,
    labels_of: Callable[[Contents], Iterable[pd.Index]],
    declared: bool,
) -> Contents:
    """Read what is not UTF-8 as Windows-1252, so that a label is the same in either."""
    strays, count, line, mixed = _find_strays(path)
    fix = f"Line {line:,} has a byte that is not UTF-8. Correct it, and any others like it."
    if (many := count > _FEW_STRAYS) or not mixed:
        fix += f" {_OTHER_ENCODING}"
    if declared:
        raise ValueError(fix)
    try:
        contents = read(Encoding("utf-8", _MENDING) if mixed else Encoding("cp1252"))
    except UnicodeError:
        raise ValueError(fix) from None
    if mixed or not many:
        for labels in labels_of(contents):
            if len(twins := _twins(labels, strays.decode("cp1252"))):
                raise ValueError(f"{show_some(twins)} may be one label. {fix}")
    if mixed:
        warn(
            f"{path.name} is UTF-8 except for some bytes ({count:,}, the first on line {line:,}), "
            f"which were read as Windows-1252. Check the labels there. {_OTHER_ENCODING * many}"
        )
    else:
        warn(
            f"{path.name} is not UTF-8 (see line {line:,}), so it was read as Windows-1252. If "
            "labels look wrong, or to silence this, pass encoding=, such as 'cp1252' or 'cp1250'."
        )
    return contents


def _find_strays(path: Path) -> tuple[bytes, int, int, bool]:
    """Return the bytes that are not UTF-8, their count and first line, and whether others are."""
    strays: set[str] = set()
    count, first, mixed = 0, 0, False
    with open_bytes(path) as stream:
        lines = 1
        for part in codecs.iterdecode(
            iter(lambda: stream.read(2**20), b""), "utf-8", "surrogateescape"
        ):
            found = _ESCAPED.findall(part)
            if found and not first:
                first = lines + part.count("\n", 0, part.index(found[0]))
            lines, count = lines + part.count("\n"), count + len(found)
            strays.update(found)
            mixed = mixed or bool(_PROPER.search(part))
    return "".join(strays).encode("utf-8", "surrogateescape"), count, first, mixed


def _twins(labels: pd.Index, strays: str) -> pd.Index:
    """Return labels that differ only outside ASCII, where one of them has a stray byte."""
    if labels.dtype.kind != "O":
        return labels[:0]
    labels = labels.unique()
    bare = labels.str.replace(r"[^\x00-\x7f]", "", regex=True).str.strip()
    suspect = [not set(strays).isdisjoint(label) for label in labels]
    return labels[bare.duplicated(keep=False) & bare.isin(bare[suspect])]


def _mend(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error(_MENDING, _mend)


def _known(encoding: str | None) -> str | None:
    try:
        return encoding and codecs.lookup(encoding).name
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is unknown. Give one such as 'utf-8' or 'cp1252'."
        ) from None


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
