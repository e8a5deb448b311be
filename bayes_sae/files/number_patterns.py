"""How numbers and missing values are written. The patterns serve both ``re`` and Arrow."""

import re
import unicodedata

# Missing only in a column that is otherwise numeric: NA may be Namibia or Naples.
GAPS = ("na", "n/a", "#n/a", "nan", "null", "none", ".", "-")
SPELT_GAPS = ("NaN", *(form(gap) for gap in GAPS for form in (str, str.upper, str.title)))
# Precedes a spreadsheet's own number, which needs no reading and says nothing about its text.
NATIVE = "\x00"
SPACES = " \u00a0\u2007\u2009\u202f"
UNIT = "(?:(?:US|R|A|C|NZ|HK)?[$]|[€£¥₹₩₽₺₦₱₫₪₴฿]|CHF|EUR|USD|GBP|kr[.]?|zł|Kč|%)"
# Leading zeros make a code, and so do more digits than a number can keep.
CODE = "^(?:0[0-9]|[0-9]{19,}$)"
# Publishers' notes on a value: estimated, provisional, a break. Not k, m or bn, which multiply it.
_FLAG = (
    f"(?:[{SPACES}](?:[bdefipsu]{{1,4}}|[cnrzEPR])|[{SPACES}]?"
    r"(?:\([a-zEPR]\)|\[[a-z]\]|\[note [0-9]+\]|[*†‡]{1,3}|[ᵉᴱᵖʳ]))"
)
FLAGGED = f"^([-+−]?[0-9](?:[0-9.,'’{SPACES}]*[0-9])?%?){_FLAG}$"
# Their signs for a value that is not given. Unlike the usual gaps, these are announced.
NO_VALUE = (
    rf"^(?::(?:{_FLAG}| ?@[A-Z])?|\.{{2,3}}|[…–—]|[*]{{1,5}}|-{{2,3}}|[nN]\.[aAdD]\.?|"
    r"\((?:[DLNSX]|NA)\)|\[[cuwxz]\]|Suppressed|Unreliable)$"
)


def _pattern(decimal: str) -> str:
    group = f"[{SPACES}'’{',' if decimal == '.' else '.'}]"
    lakh = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+{lakh})"
    digits = f"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    sign, space = "[-+−]?", f"[{SPACES}]?"
    # A currency's code must stand apart, or EUR27 would be money.
    before = f"(?:[A-Z]{{0,2}}[$]{space}|[€£¥₹₩₽₺₦₱₫₪₴฿]{space}|{UNIT}[{SPACES}])"
    return (
        f"^(?:{sign}(?:{digits}(?:[eE][-+]?[0-9]+|{space}{UNIT})?|{before}{digits}|[iI]nf(?:inity)?)"
        f"|{before}{sign}{digits})$"
    )


NUMBER = {mark: _pattern(mark) for mark in ".,"}
_EITHER = re.compile("|".join(NUMBER.values()))
_FLAGGED, _NO_VALUE = re.compile(FLAGGED), re.compile(NO_VALUE)


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number under either decimal mark."""
    return cell.startswith(NATIVE) or (len(cell) < 400 and _EITHER.match(cell) is not None)


def unflagged(cell: str) -> str:
    found = _FLAGGED.match(cell[:400])
    return found[1] if found else cell


def is_word(cell: str) -> bool:
    """Whether a trimmed cell is neither empty, a number, nor a mark for a missing number."""
    missing = not cell or cell.lower() in GAPS or _NO_VALUE.match(cell)
    return not (missing or is_number(unflagged(cell)))


def is_nearly_number(cell: str) -> bool:
    """A number in brackets, which may mean negative or unreliable, or with a misplaced sign."""
    bare = unicodedata.normalize("NFKC", cell).removesuffix("-").removeprefix("–")
    return is_number(bare[1:-1] if bare.startswith("(") and bare.endswith(")") else bare)
