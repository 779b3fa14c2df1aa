"""Open a text file whatever its compression and encoding."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, BinaryIO, NamedTuple, cast

from pmcore._guards import import_extra

# What pasted text and joined files bring along: colour codes, fences and marks that do not show.
_UNSEEN = re.compile(
    r"\x1b\[[0-9;]*m|^ *```\w* *$|[\x08\x0e-\x1b\x7f\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]",
    re.MULTILINE,
)
_PLAIN = bytes([9, 10, *range(32, 96), *range(97, 127)])


class Encoding(NamedTuple):
    """A codec and its handler of errors."""

    name: str
    errors: str = "strict"


class _Visible(io.TextIOBase):
    """Text without the characters that would make two labels of one."""

    def __init__(self, text: io.TextIOWrapper) -> None:
        self.text, self.lines = text, 0

    def read(self, size: int | None = -1) -> str:
        """Return about `size` characters, up to the end of a line."""
        return self._cleaned(self.text.read(size) + self.text.readline())

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        """Return a line."""
        return self._cleaned(self.text.readline(size))

    def _cleaned(self, part: str) -> str:
        if "\0" in part:
            line = self.lines + part.count("\n", 0, part.index("\0")) + 1
            raise ValueError(f"Line {line:,} has a zero byte, a sign of damage. Save it again.")
        self.lines += part.count("\n")
        plain = part.isascii() and not part.encode().translate(None, _PLAIN)
        return part if plain else _UNSEEN.sub("", part)


@contextmanager
def open_text(path: Path, encoding: Encoding, skipped: int = 0) -> Iterator[io.TextIOBase]:
    """Open a file as text after some lines, with every kind of line end read as a newline."""
    with open_bytes(path) as stream, io.TextIOWrapper(stream, *encoding) as text:
        visible = _Visible(text)
        for _ in range(skipped):
            visible.readline()
        yield visible


@contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    """Open a file, unpacking it if it is compressed."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        stream: io.BufferedIOBase | IO[bytes] = file
        magic = file.peek(10)[:10]
        if magic.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=file)
        elif magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
            stream = bz2.BZ2File(file)
        elif magic.startswith(b"\xfd7zXZ"):
            stream = stack.enter_context(lzma.open(file))
        elif magic.startswith(b"\x28\xb5\x2f\xfd"):
            arrow = import_extra("pyarrow", "formats", "Reading Zstandard")
            stream = arrow.input_stream(file, compression="zstd")
        elif magic.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            names = [n for n in archive.namelist() if n[-1] != "/" and "__MACOSX/" not in n]
            if len(names) != 1:
                raise ValueError(f"The archive holds {len(names)} files. Unpack the one to read.")
            stream = archive.open(names[0])
        yield cast(BinaryIO, stack.enter_context(stream))
