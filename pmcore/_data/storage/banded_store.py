"""Serve small ranges of rows from formats that decode large bands of rows at a time."""

import threading
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from pmcore._data.coding.encoder import Coding
from pmcore._data.storage.spool import Spool
from pmcore._data.stores import Rows, Store

# The decoded bands that stay in memory. Larger data is spooled to disk.
_CACHE_BYTES = 2**26


class BandedStore(Store):
    """A store that keeps its latest bands, so that an ascending pass decodes each one once.

    If they do not all fit in that cache, later passes read them from a `Spool`.
    """

    def __init__(self, edges: np.ndarray, coding: Coding) -> None:
        self.edges, self.coding = edges, coding
        self._start_empty()

    @property
    def shape(self) -> tuple[int, int]:
        """Persons and items."""
        return int(self.edges[-1]), len(self.coding.items)

    def take(self, rows: Rows) -> np.ndarray:
        """Return the given rows."""
        rows = np.r_[rows]
        block = np.empty((len(rows), self.shape[1]), np.uint8)
        bounds = np.searchsorted(rows, self.edges)
        for band in np.flatnonzero(np.diff(bounds)).tolist():
            part = slice(bounds[band], bounds[band + 1])
            in_band = rows[part] - self.edges[band]
            if band not in self._cache and self._spool is not None and band in self._spool:
                block[part] = self._spool.read(band, in_band, self.shape[1])
            else:
                # Unlike the default mode, "clip" writes straight into the output.
                self._band(band).take(in_band, 0, block[part], "clip")
        return block

    @abstractmethod
    def _decode(self, band: int) -> Iterator[tuple[int, np.ndarray]]:
        """Yield encoded bands with their numbers, ending with the one asked for."""

    def _band(self, band: int) -> np.ndarray:
        # Threads that find their band do not wait for one that is decoding the next.
        if (block := self._cache.get(band)) is not None:
            return block
        with self._lock:
            if band not in self._cache:
                for number, decoded in self._decode(band):
                    self._cache.pop(number, None)
                    self._cache[number] = decoded
                    if self._spool is not None:
                        self._spool.write(number, decoded)
                    self._evict()
            return self._cache[band]

    def _evict(self) -> None:
        # Two bands always stay, because threads straddle the edge between them.
        while len(self._cache) > 2 and sum(b.nbytes for b in self._cache.values()) > _CACHE_BYTES:
            del self._cache[next(iter(self._cache))]

    def _start_empty(self) -> None:
        self._cache: dict[int, np.ndarray] = {}
        self._spool = Spool() if self.shape[0] * self.shape[1] > _CACHE_BYTES else None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, object]:
        # Private attributes are working state, which a copy builds for itself.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._start_empty()
