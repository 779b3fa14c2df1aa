"""Find the categories of open items from the codes that occur.

Codes run without a gap from 0 or from 1. An item that does not show its own start follows the
others, and is refused if they leave a doubt.
"""

from functools import cache

import numpy as np
import pandas as pd

from pmcore._data.cells import show, show_some
from pmcore._data.coding.encoder import Coding
from pmcore._data.coding.refusals import WHERE
from pmcore._data.coding.rules import Rule

_UNKNOWN = -1


def settle(coding: Coding, seen: np.ndarray) -> Coding:
    """Close the open rules, given a codes x items table of which codes occur."""
    rules = coding.by_item
    index = np.flatnonzero([rule.is_open for rule in rules])
    counts = np.array([rules[j].count or 0 for j in index])
    starts, counts = _Codes(coding.items[index], seen[:, index], counts).ranges()

    @cache
    def closed(missing: frozenset, start: int, count: int) -> Rule:
        return Rule(tuple(range(start, start + count)), missing)

    for j, start, count in zip(index.tolist(), starts.tolist(), counts.tolist(), strict=True):
        rules[j] = closed(rules[j].missing, start, count)
    return Coding.of(coding.items, rules)


class _Codes:
    """The codes of the open items. A count of 0 is one that was not declared."""

    def __init__(self, items: pd.Index, seen: np.ndarray, counts: np.ndarray) -> None:
        self.items, self.seen, self.counts = items, seen, counts
        self.answered = seen.any(axis=0)
        self.low = seen.argmax(axis=0)
        self.high = np.where(self.answered, len(seen) - 1 - seen[::-1].argmax(axis=0), 0)
        self.inferred = self.answered & (counts == 0)

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each item's lowest code and its number of categories."""
        self._refuse_gaps()
        starts = np.full(len(self.items), _UNKNOWN)
        self._start_inferred(starts)
        for count in np.unique(self.counts[self.counts > 0]).tolist():
            self._start_counted(starts, count)
        self._follow_the_others(starts)
        return starts, np.where(self.counts, self.counts, np.maximum(self.high + 1 - starts, 2))

    def _refuse_gaps(self) -> None:
        holes = self.seen.sum(axis=0) <= self.high - self.low
        # The lowest codes may be unused only on a scale that another item shows in full.
        reach = self.high[self.inferred & ~holes & (self.low <= 1)].max(initial=0)
        if (gaps := self.inferred & (holes | (self.high > reach))).any():
            j = int(gaps.argmax())
            unused = 1 + int(self.seen[1:, j].argmin())
            if holes[j]:
                unused = self.low[j] + int(self.seen[self.low[j] :, j].argmin())
            # Dropping all that lies beyond an unused middle code would lose real answers.
            likely = [self.high[j].item()] if self.high[j] >= max(unused + 2, 7) else "[...]"
            raise self._error(
                gaps,
                f"but nobody gave {unused}. If a code means no answer, pass "
                f"missing={self._for_item(j, likely, None)}, or one list if that holds for all "
                "items. If the scale has unused categories, "
                f"{self._declare(j, min(self.low[j], 1))}",
            )

    def _start_inferred(self, starts: np.ndarray) -> None:
        zero, graded = self.inferred & (self.low == 0), self.inferred & (self.high > 1)
        lacking = graded & ~zero
        # Ratings from 1 may stand beside right/wrong items, but a mere 1/2 could be partial credit.
        rivals = zero & graded if (self.high[lacking] > 2).any() else zero
        if lacking.any() and rivals.any():
            j, other = int(lacking.argmax()), int(rivals.argmax())
            raise self._error(
                lacking,
                f"while item {show(self.items[other])} has {self._list(other)}, so it may be coded "
                f"from 0 or from 1. {self._zero_may_be_missing(other)}If nobody gave its lowest "
                f"code, {self._declare(j, 0)} If it starts at 1, write range(1, ...) there.",
            )
        starts[zero], starts[lacking] = 0, 1

    def _start_counted(self, starts: np.ndarray, count: int) -> None:
        group = self.answered & (self.counts == count)
        bottom = group & (self.low == 0)
        top = group & (self.seen[count] if count < len(self.seen) else False)
        if bottom.any() and top.any():
            raise self._error(
                top,
                f"and item {show(self.items[bottom.argmax()])} has a 0, but {count} categories "
                f"cannot hold both 0 and {count}. If either means no answer, pass it as missing=. "
                "Otherwise give each item's codes in categories=.",
            )
        if bottom.any() or top.any():
            starts[self.counts == count] = int(top.any())

    def _follow_the_others(self, starts: np.ndarray) -> None:
        known = starts != _UNKNOWN
        several = np.where(self.counts, self.counts > 2, self.high > 1)
        # Right/wrong items say nothing about where a rating scale starts.
        for group, guides, default in ((several, several, set()), (~several, True, {0})):
            shown = set(starts[known & guides].tolist()) or default
            if len(shown) != 1 and (doubt := group & ~known & self.answered).any():
                j = int(doubt.argmax())
                raise self._error(
                    doubt,
                    "which do not show whether it is coded from 0 or from 1. To say which, "
                    f"{self._declare(j, 0)} If it starts at 1, write range(1, ...) there.",
                )
            starts[group & ~known] = min(shown, default=0)

    def _zero_may_be_missing(self, j: int) -> str:
        # Declared for all items, it would erase the wrong answers of right/wrong ones.
        remedy = f"If that 0 means no answer, pass missing={self._for_item(j, [0], None)}. "
        return remedy if self.high[j] > 1 else ""

    def _declare(self, j: int, start: int) -> str:
        stop = start + self.counts[j] if self.counts[j] else max(self.high[j] + 1, start + 2)
        codes = f"range({start}, {stop})"
        others = int(self.counts[j]) or "infer"
        return (
            f"pass categories={self._for_item(j, codes, others)}, or categories={codes} if every "
            "item has these codes."
        )

    def _for_item(self, j: int, value: object, others: object) -> str:
        rest = "" if others is None else f", ...: {others!r}"
        return f"{{{show(self.items[j])}: {value}{rest}}}"

    def _list(self, j: int) -> str:
        return show_some(np.flatnonzero(self.seen[:, j]), 12)

    def _error(self, faulty: np.ndarray, problem: str) -> ValueError:
        j, rest = int(faulty.argmax()), self.items[faulty][1:]
        also = f" The same goes for {show_some(rest)}." if len(rest) else ""
        return ValueError(
            f"Item {show(self.items[j])} has the codes {self._list(j)}, {problem}{also} {WHERE}"
        )
