"""Find fonts for labels in any script, or say once which to install."""

import unicodedata
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

from bayes_sae.errors import few, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EAST_ASIAN = ("CJK", "HIRAGANA", "KATAKANA", "HANGUL", "IDEOGRAPHIC", "FULLWIDTH", "HALFWIDTH")


def _missing_from(path: str, letters: frozenset[str]) -> frozenset[str]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(path)
        font.set_size(10, 72)  # fails for the bitmap fonts of emoji, which cannot be drawn
    except (OSError, RuntimeError):
        return letters
    # This one has a placeholder for every character.
    if "lastresort" in font.family_name.replace(" ", "").lower():
        return letters
    return frozenset(letter for letter in letters if not font.get_char_index(ord(letter)))


@cache
def _fallbacks(letters: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """Installed families that have these letters, and the letters that none has."""
    from matplotlib import font_manager

    # matplotlib's own list lacks fonts that were installed after it was made.
    listed = {entry.fname for entry in font_manager.fontManager.ttflist}
    paths = sorted({*listed, *font_manager.findSystemFonts()})
    lacking = {path: _missing_from(path, letters) for path in paths}
    families = []
    for path in sorted(paths, key=lambda p: (len(lacking[p]), "sans" not in p.lower(), len(p))):
        if not letters <= lacking[path]:
            if path not in listed:
                font_manager.fontManager.addfont(path)
            families.append(font_manager.get_font(path).family_name)
            letters &= lacking[path]
    return tuple(families), letters


def _tell(ax: "Axes", message: str) -> None:
    """Warn once for a figure, however many panels it has."""
    if not getattr(ax.figure, "_told_of_fonts", False):
        vars(ax.figure)["_told_of_fonts"] = warn(message)


def _advice(letters: Sequence[str]) -> str:
    script = unicodedata.name(letters[0], "Symbols").replace("-", " ").split()[0]
    if script in _EAST_ASIAN:
        return "Noto Sans CJK (on Debian and Ubuntu, the package fonts-noto-cjk)"
    name = f"Noto Sans {script.title()}" if letters[0].isalpha() else "Noto Sans Symbols 2"
    return f"{name} (on Debian and Ubuntu, the package fonts-noto-core)"


def cover(ax: "Axes") -> None:
    """Give the text of a finished plot fonts that have its letters."""
    import matplotlib
    from matplotlib import font_manager
    from matplotlib.text import Text

    texts = ax.findobj(Text)
    letters = frozenset("".join(text.get_text() for text in texts)) - {"\n"}
    if all(letter.isascii() for letter in letters):
        return
    lacking = _missing_from(font_manager.findfont(font_manager.FontProperties()), letters)
    families, absent = _fallbacks(lacking) if lacking else ((), lacking)
    if families:
        chain = [*matplotlib.rcParams["font.family"], *families]
        ax.tick_params(labelfontfamily=chain)
        for text in texts:
            text.set_fontfamily(chain)
    if absent:
        shown = sorted(absent, key=lambda letter: (not letter.isalpha(), letter))
        _tell(
            ax,
            f"No installed font has {few(shown, 3)}, so the plot shows boxes for them. "
            f"Install {_advice(shown)}, and start Python again.",
        )
        # Left in, each letter would bring a warning of matplotlib's at every drawing.
        boxes = dict.fromkeys(map(ord, absent), "□")
        for axis in (ax.xaxis, ax.yaxis):
            names = [label.get_text() for label in axis.get_ticklabels()]
            if not absent.isdisjoint("".join(names)):
                axis.set_ticks(axis.get_ticklocs(), [name.translate(boxes) for name in names])
        for text in texts:
            text.set_text(text.get_text().translate(boxes))
    leftward = any(unicodedata.bidirectional(letter) in ("R", "AL") for letter in letters)
    if leftward and matplotlib.__version_info__ < (3, 11):
        _tell(ax, "Arabic and Hebrew labels come out backwards. Install matplotlib 3.11 or later.")
