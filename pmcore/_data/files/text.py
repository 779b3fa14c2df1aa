"""Open a text file whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO, TypeVar

from pmcore._guards import import_extra, warn

T = TypeVar("T")

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[TextIO]:
    """Open a file as text, with every kind of line end read as a newline."""
    with _open_bytes(path) as stream, io.TextIOWrapper(stream, encoding) as text:
        yield text


def with_encoding(read: Callable[[str], T], path: Path, encoding: str | None) -> T:
    """Call a reader with the file's encoding: the one that it marks, is given, or seems to have."""
    with _open_bytes(path) as stream:
        head = stream.read(4096)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(head)
    if known is None and b"\0" in head:
        raise ValueError(
            "The file is neither text nor a known format. Save it as CSV, JSON lines, Parquet, "
            ".npy, Zarr, .xlsx, SPSS .sav or Stata .dta."
        )
    for candidate in [known] if known else ["utf-8", "cp1252"]:
        try:
            result = read(candidate)
        except UnicodeError as error:
            failure = error
            continue
        if candidate == "cp1252" and not known:
            warn(
                f"{path.name} is not UTF-8, so it was read as Windows-1252. If labels look wrong, "
                "or to silence this, pass encoding=, such as 'cp1252' or 'cp1250'."
            )
        return result
    raise ValueError(
        f"The file is not {known or 'UTF-8'} text ({failure}). Name its encoding with encoding=, "
        "such as 'cp1250' or 'shift_jis'."
    )


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


@contextmanager
def _open_bytes(path: Path) -> Iterator[Any]:
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        magic = stream.peek(10)[:10]
        if magic.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=stream)
        elif magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
            stream = bz2.BZ2File(stream)
        elif magic.startswith(b"\xfd7zXZ"):
            stream = stack.enter_context(lzma.open(stream))
        elif magic.startswith(b"\x28\xb5\x2f\xfd"):
            arrow = import_extra("pyarrow", "formats", "Reading Zstandard")
            stream = arrow.input_stream(stream, compression="zstd")
        elif magic.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            names = [n for n in archive.namelist() if n[-1] != "/" and "__MACOSX/" not in n]
            if len(names) != 1:
                raise ValueError(f"The archive holds {len(names)} files. Unpack the one to read.")
            stream = archive.open(names[0])
        yield stack.enter_context(stream)
