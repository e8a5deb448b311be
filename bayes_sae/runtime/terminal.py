"""Make a user's text safe to print."""

import re
import sys

# Controls can clear or recolour a screen, and the overrides of direction can reorder figures.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def visible(text: str) -> str:
    """One line, with its control characters spelt out."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def printable(text: str) -> str:
    """Lines that the console can show, even if it has only a Windows code page."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lines = "\n".join(map(visible, text.split("\n")))
    return lines.encode(encoding, "backslashreplace").decode(encoding)
