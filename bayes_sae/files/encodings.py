"""Text in any encoding, as blocks of whole lines in UTF-8."""

import codecs
import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from bayes_sae.errors import InputError, few
from bayes_sae.files import limits
from bayes_sae.files.source import Source

WESTERN = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What Windows, DOS and old Macs write.
_CODE_PAGES = (
    *(f"cp{number}" for number in (*range(1250, 1258), 850, 852, 866, 874, 932, 949)),
    *("gb18030", "big5hkscs", "euc_jis_2004", "koi8-r", "iso8859-2", "mac-roman"),
)
_PHRASE = re.compile(rb"[^\x00-\x1f,;\"]+")
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|[\xd0\xd1][\x80-\xbf][\xd0\xd1]")
# Text in another code page decodes too, but into runs of accents or symbols within words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{4,}|[A-Za-z][¹³¥£¼½¾¿¡‡ˆ‰‹›‚„ƒ†][A-Za-z]")
# Outside Iceland, these are more often the letters of Polish, Turkish or Lithuanian.
_RARELY_WESTERN = re.compile(r"[ÐÝÞðýþŸ]|£[^\W\d]")
_TWO_SCRIPTS = re.compile("[A-Za-z][\u0370-\u0e7f\u2500-\u25ff]|[\u0370-\u0e7f\u2500-\u25ff][a-z]")


def count_lines(block: bytes) -> int:
    codes = np.frombuffer(block, np.uint8)
    ends = codes == 10
    if b"\r" not in block:
        return int(np.count_nonzero(ends))
    returns = codes == 13
    return int(np.count_nonzero(ends | returns) - np.count_nonzero(returns[:-1] & ends[1:]))


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return None


def guess_code_page(content: bytes, source: Source) -> str:
    """Choose the encoding of text that is not UTF-8, and announce it."""
    import chardet

    phrases = [p for p in dict.fromkeys(_PHRASE.findall(content)) if not p.isascii()]
    in_utf8 = [phrase for phrase in phrases if _decoded(phrase, "utf-8")]
    evidence = b" ".join(phrase[:200] for phrase in phrases[:2000])
    ranked = chardet.detect_all(
        evidence, ignore_threshold=True, compat_names=False, include_encodings=_CODE_PAGES
    )
    scores = {WESTERN: 0.0} | {str(r["encoding"]): r["confidence"] for r in ranked if r["encoding"]}
    texts = {name: _decoded(b" ".join(phrases), name) for name in scores}
    sound = {
        name: scores[name]
        for name, text in texts.items()
        if text
        and not _TWO_SCRIPTS.search(text)
        and not (name == WESTERN and _NOT_WESTERN.search(text))
        and not any(unicodedata.category(c) in ("Cc", "Co", "Cn") for c in set(text))
    }
    if not sound:
        raise InputError("it is not UTF-8, and its encoding cannot be told. Give its encoding=.")
    best = max(sound, key=lambda name: sound[name])
    # A few names are weak evidence, so Windows-1252 yields only to a clear winner.
    likely = WESTERN in sound and not _RARELY_WESTERN.search(texts[WESTERN] or "")
    if likely and sound[best] < max(3 * sound[WESTERN], 0.04):
        best = WESTERN
    if 2 * len(in_utf8) >= len(phrases) or (best == WESTERN and _UTF8_LETTER.search(evidence)):
        odd = next(phrase for phrase in phrases if not _decoded(phrase, "utf-8"))
        raise InputError(
            f"it mixes UTF-8 with another encoding, as in {odd[:60]!r}. Save it again as UTF-8."
        )
    examples = few((phrase.decode(best, "replace")[:30] for phrase in phrases), 3)
    source.note(
        f"it is not UTF-8, so its encoding was guessed to be {best}, in which it reads "
        f"{examples}. If that is misspelt, give the right encoding=."
    )
    return best


class Lines:
    """A file's text. A code page is guessed at the first block that is not plain ASCII."""

    def __init__(self, source: Source, head: bytes, encoding: str | None) -> None:
        self.source = source
        encoding = encoding or next((name for mark, name in _MARKS if head.startswith(mark)), None)
        if encoding is None and 10 * (start := head[:2000]).count(0) > len(start):
            encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        self.encoding = encoding and codecs.lookup(encoding).name
        self._guessed = False

    def blocks(self, size: int) -> Iterator[tuple[int, bytes]]:
        """Blocks of whole lines, each with the number of lines before it."""
        line = 0
        for block in self._cut(size):
            if b"\0" in block:
                raise InputError(
                    f"line {line + count_lines(block[: block.index(0)]) + 1} holds a NUL "
                    "character, so the file is damaged, or no text, or needs its encoding=."
                )
            if not block.isascii():
                block = block if self._wide else self._in_utf8(block, line)
                # Files that were joined end to end have a mark at each seam.
                block = block.replace(codecs.BOM_UTF8, b"")
            yield line, block
            line += count_lines(block)

    @property
    def _wide(self) -> bool:
        """Whether bytes below 128 may be something other than ASCII."""
        return (
            self.encoding is not None and _decoded(b"a,\n+\x1b$B", self.encoding) != "a,\n+\x1b$B"
        )

    def _cut(self, size: int) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(str(self.encoding))() if self._wide else None
        rest = b""
        try:
            for chunk in self.source.chunks(size):
                chunk = chunk if decoder is None else decoder.decode(chunk).encode()
                # A final carriage return may be half of a Windows line end.
                end = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1
                if end:
                    yield rest + memoryview(chunk)[:end]
                    rest = b""
                rest += chunk[end:]
                if len(rest) > limits.MAX_LINE_BYTES:
                    limit = limits.MAX_LINE_BYTES // 10**6
                    raise InputError(f"it has a line longer than the limit of {limit} MB.")
            if decoder is not None:
                decoder.decode(b"", final=True)
        except UnicodeError:
            raise InputError(f"it is not text in {self.encoding}. Give its encoding=.") from None
        if rest := rest.rstrip(b"\x1a"):
            yield rest + b"\n"

    def _in_utf8(self, block: bytes, line: int) -> bytes:
        is_utf8 = self.encoding in (None, "utf-8") or self._guessed
        is_utf8 = is_utf8 and _decoded(block, "utf-8") is not None
        if self.encoding is None:
            self.encoding = "utf-8" if is_utf8 else guess_code_page(block, self.source)
            self._guessed = not is_utf8
        if is_utf8 and self.encoding == "utf-8":
            return block
        if is_utf8 and self.encoding == WESTERN:
            raise InputError(f"its encoding changes to UTF-8 after line {line:,}. Save it again.")
        try:
            return block.decode(self.encoding).encode()
        except UnicodeDecodeError as error:
            raise InputError(
                f"line {line + count_lines(block[: error.start]) + 1:,} is not text in "
                f"{self.encoding}. Give the file's encoding=, or save it again as UTF-8."
            ) from None
