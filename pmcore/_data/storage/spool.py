"""A temporary file of decoded rows, so that a slow format is decoded once and not in every pass."""

import math
import mmap
import os
import shutil
import tempfile
import weakref
from contextlib import suppress
from typing import IO

import numpy as np
import psutil

from pmcore._limits import usable_memory

# The file leaves half of a disk's free space, and most of the memory if the folder lives there.
_SHARE_OF_DISK, _SHARE_OF_MEMORY = 1 / 2, 1 / 8
_IN_MEMORY = ("tmpfs", "ramfs")


class Spool:
    """Bands of rows by number, as far as there is room. Any thread may read, and one may write.

    The file has no name, and vanishes with this object or its process. A band of right and wrong
    answers alone takes a bit a cell, and any other a byte.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._owner, self._used, self._room = os.getpid(), 0, 0.0
        self._bands: dict[int, tuple[int, tuple[int, ...], bool]] = {}
        with suppress(OSError):
            self._room = _room_in(tempfile.gettempdir())
            self._file = tempfile.TemporaryFile(prefix="pmcore-")  # noqa: SIM115
            weakref.finalize(self, _close, self._file)

    def __contains__(self, band: int) -> bool:
        return band in self._bands

    def write(self, band: int, block: np.ndarray) -> None:
        """Keep a band if that can be."""
        # A forked process shares the file's position with its parent, so it only reads.
        if self._file is None or os.getpid() != self._owner or band in self:
            return
        as_bits = bool(block.max() <= 1)
        stored = np.packbits(block, axis=1) if as_bits else block
        if self._used + stored.nbytes > self._room:
            return
        try:
            self._file.write(stored.data)
            self._file.flush()
        except OSError:
            self._room = 0
        else:
            self._bands[band] = self._used, stored.shape, as_bits
            self._used += stored.nbytes

    def read(self, band: int, rows: np.ndarray, n_items: int) -> np.ndarray:
        """Return some rows of a band that was kept."""
        assert self._file is not None
        offset, shape, as_bits = self._bands[band]
        # A lasting map would count every page that was ever read as this process's memory.
        whole = mmap.mmap(self._file.fileno(), offset + math.prod(shape), access=mmap.ACCESS_READ)
        taken = np.ndarray(shape, np.uint8, whole, offset).take(rows, 0)
        return np.unpackbits(taken, axis=1, count=n_items) if as_bits else taken


def _close(file: IO[bytes]) -> None:
    # What a full disk refused is still in the buffer.
    with suppress(OSError):
        file.close()


def _room_in(folder: str) -> float:
    room, device = _SHARE_OF_DISK * shutil.disk_usage(folder).free, os.stat(folder).st_dev
    for mount in psutil.disk_partitions(all=True):
        with suppress(OSError):
            if mount.fstype in _IN_MEMORY and os.stat(mount.mountpoint).st_dev == device:
                return min(room, _SHARE_OF_MEMORY * usable_memory())
    return room
