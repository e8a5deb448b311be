"""Give a column of written cells its type, from all of its blocks."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sae.errors import InputError, counted, few
from bayes_sae.files.number_patterns import (
    CODE,
    FLAGGED,
    NATIVE,
    NO_VALUE,
    NUMBER,
    SPACES,
    SPELT_GAPS,
    UNIT,
    is_nearly_number,
)
from bayes_sae.files.table import Role

TEXT = pa.large_string()
EXACT_FLOATS = 2**53
# Beyond so many distinct values, a column of decimals is a measurement.
_MAX_SPELLINGS = 20_000
_DOTTED = r"^[0-9]+(?:\.[0-9]+|[eE][0-9]+)?$"
_GAPS, _TRUTH = pa.array(SPELT_GAPS, TEXT), pa.array(["true", "false"], TEXT)
_AMBIGUOUS = pa.array(["NA", "#N/A", "NULL", "NaN"], TEXT)
_NULL = pa.scalar(None, TEXT)


def _layout(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts, and all their bytes: far quicker to test than cell by cell."""
    _, offsets, data = cells.buffers()
    starts = np.frombuffer(offsets, np.int64)[cells.offset : cells.offset + len(cells) + 1]
    return starts, np.frombuffer(data or b"", np.uint8)[: starts[-1]]


def _edges(starts: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The first and the last byte of every cell."""
    return np.append(data.take(starts, mode="clip"), data.take(starts - 1, mode="clip"))


def first_bytes(cells: pa.Array) -> np.ndarray:
    """The first byte of each cell; any byte for an empty one."""
    starts, data = _layout(cells)
    return data.take(starts[:-1], mode="clip") if len(data) else np.zeros(len(cells), np.uint8)


def _has(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, pattern)


def _any(flags: pa.Array) -> bool:
    return bool(flags.true_count)


def tidy(cells: pa.Array) -> pa.Array:
    """Trim the cells, compose their accents, and make the empty ones null."""
    if cells.type != TEXT:
        return cells
    starts, data = _layout(cells)
    highest = data.max(initial=0)
    if highest > 127 or (data.min(initial=33) <= 32 and _edges(starts, data).min() <= 32):
        cells = pc.utf8_trim_whitespace(cells)
        # Combining accents begin at this byte.
        if highest >= 0xCC:
            coded = cells.dictionary_encode()
            composed = [unicodedata.normalize("NFC", c) for c in coded.dictionary.to_pylist()]
            cells = pa.array(composed, TEXT).take(coded.indices)
        starts, _ = _layout(cells)
    empty = starts[1:] == starts[:-1]
    return pc.if_else(empty, _NULL, cells) if empty.any() else cells


def largest(numbers: pa.Array | pa.ChunkedArray) -> float:
    if len(numbers) and not numbers.null_count and numbers.type in (pa.int64(), pa.float64()):
        values = numbers.to_numpy()  # NumPy is several times as fast
        return max(values.max().item(), -values.min().item())
    return max(abs(end.as_py() or 0) for end in pc.min_max(numbers).values())


def _without_gaps(cells: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), _GAPS), _NULL, cells)


def _without_flags(cells: pa.Array) -> pa.Array:
    bare = pc.replace_substring_regex(cells, FLAGGED, r"\1")
    return pc.if_else(_has(cells, NO_VALUE), _NULL, bare)


def _plain_numbers(cells: pa.Array, mark: str | None) -> pa.Array | None:
    """The numbers, if Arrow can read them as they stand and none looks like a code."""
    starts, data = _layout(cells)
    if data.max(initial=0) > ord("9"):
        cells = pc.if_else(pc.is_in(cells, _GAPS), _NULL, cells)
        starts, data = _layout(cells)
    if not len(data):
        return pa.nulls(len(cells), pa.int64())
    marks = "".join(m for m in ".," if (data == ord(m)).any())
    if marks and marks != mark:
        return None
    lengths = np.diff(starts)
    zeros = starts[:-1][(data.take(starts[:-1], mode="clip") == ord("0")) & (lengths > 1)]
    if (data[zeros + 1] >= ord("0")).any():
        return None
    long = lengths > 18
    if long.any() and (not marks or _any(pc.ascii_is_decimal(cells.filter(pa.array(long))))):
        return None
    if marks == ",":
        points = pa.py_buffer(data + np.uint8(ord(".") - ord(",")) * (data == ord(",")))
        buffers = [*cells.buffers()[:2], points]
        cells = pa.Array.from_buffers(TEXT, len(cells), buffers, offset=cells.offset)
    try:
        cells[:20].cast(kind := pa.float64() if marks else pa.int64())  # Arrow fails slowly
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None


class Column:
    """What the cells of a column have shown so far, and then how to convert them."""

    def __init__(self, name: str, role: Role | None = None, quotes_text: bool = False) -> None:
        self.name, self.role = name, role
        self.type: pa.DataType = TEXT
        self.expects: pa.DataType = TEXT  # a reader may give the next block in this type
        self._mark = "."
        self._fits = set(".,")  # decimal marks under which every number can be read
        self._fractional: set[str] = set()  # and those under which some number is not whole
        self._numbers = self._words = 0
        self._coded = self._gaps = self._huge = False
        self._truth = role != "text"
        self._units: set[str] = set()
        self._marked: list[str] = []
        self._strays: list[str] = []
        self._flags: dict[str, tuple[int, list[str]]] = {}  # cells and examples, by pattern
        self._dotted: set[str] | None = set()  # while all could be codes such as 1.10
        self._ambiguous: str | None = None
        self._check_labels = not quotes_text and role != "text"
        self._long_labels = False

    def observe(self, cells: pa.Array) -> pa.Array:
        """Learn from a block. Return it as numbers if they are plain, or else as tidy text."""
        cells = numbers = tidy(cells)
        self._gaps |= bool(cells.null_count)
        if cells.type == TEXT:
            self.expects = TEXT
            if self.role == "text" or self._words > max(self._numbers, 100):
                self._observe_labels(cells)
                return cells
            if (numbers := _plain_numbers(cells, self.evidence)) is None:
                self._inspect(cells)
                return cells
        self._numbers += len(numbers) - numbers.null_count
        self._gaps |= bool(numbers.null_count)
        self._units |= {""} if numbers.null_count < len(numbers) else set()
        if numbers.type == pa.float64():
            self._fractional.add(str(self.evidence))
            # The first part is usually enough to show a measurement.
            for part in (cells[: (some := _MAX_SPELLINGS * 11 // 10)], cells[some:]):
                if self._dotted is not None and len(part):
                    self._track(_without_gaps(part.unique()).drop_null())
        elif not self._huge:
            self._huge = largest(numbers) > EXACT_FLOATS
        if self._words or self._coded or not self._numbers:
            return cells
        if numbers.type == pa.int64() or self._dotted is None:
            self.expects = numbers.type
        return numbers

    def _observe_labels(self, cells: pa.Array) -> None:
        if self._truth:
            self._truth = pc.is_in(pc.ascii_lower(cells), _TRUTH).false_count == 0
        if self._check_labels and not self._ambiguous and (_layout(cells)[1] == ord("N")).any():
            found = cells.filter(pc.is_in(cells, _AMBIGUOUS))
            self._ambiguous = found[0].as_py() if len(found) else None

    def _inspect(self, cells: pa.Array) -> None:
        self._observe_labels(cells)
        values, counts = cells.value_counts().flatten()
        # In a column of codes, 12 and 12 b are two.
        if self.role is None:
            values = self._observe_flags(values, counts)
        present = _without_gaps(values).is_valid()
        self._gaps |= bool(present.false_count)
        values, counts = values.filter(present), counts.filter(present).to_numpy()
        native = pc.starts_with(values, NATIVE)
        fits = {mark: pc.or_(native, _has(values, NUMBER[mark])) for mark in ".,"}
        numeric = pc.or_(*fits.values())
        numbers = int(counts[numeric.to_numpy(zero_copy_only=False)].sum())
        self._numbers += numbers
        self._words += int(counts.sum()) - numbers
        words = values.filter(pc.invert(numeric))
        self._strays = list(dict.fromkeys(self._strays + words[:6].to_pylist()))[:6]
        self._long_labels |= _any(pc.greater(pc.utf8_length(words), 3))
        if not numbers:
            return
        self._fits &= {mark for mark in fits if not fits[mark].filter(numeric).false_count}
        written = values.filter(pc.and_not(numeric, native))
        self._coded |= _any(_has(written, CODE))
        self._huge |= _any(_has(written, "^[^.,]*[0-9]{16}|^(?:[^0-9]*[0-9]){16}"))
        self._fractional |= {
            mark
            for mark in ".,"
            if _any(native) or _any(_has(written, f"[{mark}%]|[0-9][eE][-+0-9]|[iI]nf|[0-9]{{19}}"))
        }
        self._marked = (self._marked + written.filter(_has(written, "[.,]"))[:2].to_pylist())[:2]
        units = pc.extract_regex(written, f"(?P<unit>{UNIT})").flatten()[0].fill_null("")
        self._units |= set(units.unique().to_pylist())
        self._track(pc.utf8_ltrim(values.filter(numeric), NATIVE))

    def _observe_flags(self, values: pa.Array, counts: pa.Array) -> pa.Array:
        for pattern in (NO_VALUE, FLAGGED):
            if _any(found := _has(values, pattern)):
                count, examples = self._flags.get(pattern, (0, []))
                examples = list(dict.fromkeys(examples + values.filter(found)[:3].to_pylist()))
                self._flags[pattern] = count + pc.sum(counts.filter(found)).as_py(), examples[:3]
        return _without_flags(values) if self._flags else values

    def flags(self, pattern: str) -> tuple[int, list[str]]:
        """How many cells of this pattern were read as numbers or as missing, and some of them."""
        return self._flags.get(pattern, (0, [])) if self.type != TEXT else (0, [])

    def _track(self, spellings: pa.Array) -> None:
        if self._dotted is None:
            return
        too_many = self.role is None and max(len(spellings), len(self._dotted)) > _MAX_SPELLINGS
        if too_many or _has(spellings, _DOTTED).false_count:
            self._dotted = None
        else:
            self._dotted.update(spellings.filter(_has(spellings, "[.eE]")).to_pylist())

    @property
    def evidence(self) -> str | None:
        """The decimal mark, if the column can be read with only one."""
        settled = len(self._fits) == 1 and not (self._words or self._coded)
        return next(iter(self._fits)) if settled else None

    def merged(self) -> list[str]:
        """Two spellings, such as 1.1 and 1.10, that are one number."""
        seen: dict[float, str] = {}
        for text in sorted(self._dotted or ()) if self._fits != {","} else ():
            value = float(text)
            if seen.setdefault(value, text) != text and not value.is_integer():
                return [seen[value], text]
        return []

    def holds_dotted_codes(self) -> bool:
        dotted = self._dotted or set()
        if self.role == "code":
            # With both marks still open, 1.200 may be a whole number.
            zeros = r"\.\d*[1-9]0+$|" if self._fits == {"."} else ""
            return any(re.search(zeros + "[eE]", text) for text in dotted)
        # Sections are counted 1.8, 1.9, 1.10; prices have zeros in front, or leap to .50 and .99.
        parts = {text.partition(".")[2] for text in dotted}
        if not all(re.fullmatch("[1-9][0-9]{0,2}", part) for part in parts):
            return False
        tenths = (text.removesuffix("10") for text in dotted if text.endswith(".10"))
        counts_on = any(f"{stem}{digit}" in dotted for stem in tenths for digit in range(1, 10))
        return counts_on and max(map(int, parts)) <= 20 + len(parts)

    def settle(self, given: str | None, usual: Callable[[], str | None], points: bool) -> list[str]:
        """Choose the type, and return what the user should know of the choice.

        ``usual`` gives the decimal mark of the other columns; ``points`` says whether a point is
        decimal when nothing else tells.
        """
        expected, self.expects = self.expects, TEXT
        self.type, name = TEXT, f"column {self.name!r}"
        if self._words and self._truth and not (self._gaps or self._numbers):
            self.type = pa.bool_()
        # A year with no value yet is all colons or dots; [x] alone may be a tick.
        signs = self._flags.get(NO_VALUE, (0, []))[1]
        numeric = self._numbers or (signs and all(sign[0] in ":.…" for sign in signs))
        if self.role == "text" or self._coded or not numeric or self._words:
            return self._text_warnings(name)
        if not self._fits or len(self._units - {""}) > 1 or {"", "%"} <= self._units:
            mixed = "units" if self._fits else "decimal points and commas"
            return [f"{name} mixes {mixed}, so it is kept as text. Write its numbers alike."]
        if self.holds_dotted_codes():
            example = few(self.merged() or sorted(t for t in self._dotted or () if t[-1] == "0"), 2)
            return [] if self.role else [f"{name} holds codes such as {example}, kept as text."]
        self._mark = self._choose_mark(given, usual, points)
        exact = self._mark not in self._fractional and (self._huge or not self._gaps)
        self.type = pa.int64() if exact else pa.float64()
        self.expects = expected
        if "%" in self._units:
            return [f"{name} holds percentages, which are read as shares: 5% is 0.05."]
        if self._mark == "." and (pair := self.merged()):
            return [
                f"{name} holds {pair[0]!r} and {pair[1]!r}, which are read as one number. If they "
                f"are codes, read the file with read_table(..., text=[{self.name!r}])."
            ]
        return []

    def _text_warnings(self, name: str) -> list[str]:
        numeric = self._numbers > self._words or all(map(is_nearly_number, self._strays))
        if self.role is None and not self._coded and self._numbers and self._words and numeric:
            return [
                f"{name} holds numbers, but also text in {counted(self._words, 'cell')} "
                f"({few(self._strays)}), so it is kept as text. Correct or empty those cells."
            ]
        if self._ambiguous and self._words and self._long_labels:
            return [
                f"{name} holds {self._ambiguous!r}, which is kept as a label. If it means a "
                "missing value, empty those cells."
            ]
        return []

    def _choose_mark(self, given: str | None, usual: Callable[[], str | None], points: bool) -> str:
        if given is not None and given not in self._fits:
            raise InputError(
                f"column {self.name!r} has {few(self._marked)}, but decimal={given!r}."
            )
        mark = given or self.evidence or (usual() if self._marked else ".")
        if mark is None and not (points and "." in self._marked[0]):
            raise InputError(
                f"column {self.name!r} holds {self._marked[0]!r}, whose mark could be decimal or "
                "separate thousands. Say which mark is decimal: decimal='.' or decimal=','."
            )
        return mark or "."

    def convert(self, cells: pa.Array) -> pa.Array:
        """A block of tidy text, or of numbers from ``observe``, in the column's type."""
        if self.type == TEXT:
            if self._numbers and not self._words and self.role != "text":
                cells = _without_gaps(cells)
            return cells if _layout(cells)[1].all() else pc.utf8_ltrim(cells, NATIVE)
        if self.type == pa.bool_():
            return pc.equal(pc.ascii_lower(cells), "true")
        if self._flags and cells.type == TEXT:
            cells = _without_flags(cells)
        numbers = cells if cells.type != TEXT else _plain_numbers(cells, self._mark)
        if numbers is None:
            return self.parse(cells, self.type)
        return numbers.cast(self.type, safe=False)

    def parse(self, cells: pa.Array, kind: pa.DataType) -> pa.Array:
        """Read numbers in any spelling."""
        cells = _without_gaps(cells)
        noise = f"{UNIT}|[{SPACES}'’{',' if self._mark == '.' else '.'}]|^[+]"
        bare = pc.replace_substring_regex(cells, noise, "")
        bare = pc.replace_substring(pc.replace_substring(bare, ",", "."), "−", "-")
        if "%" in self._units:
            bare = pc.replace_substring_regex(bare, "^(.+)$", r"\1e-2")
        native = pc.starts_with(cells, NATIVE)
        return pc.if_else(native, pc.utf8_ltrim(cells, NATIVE), bare).cast(kind)
