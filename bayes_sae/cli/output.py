"""Where the commands write."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from bayes_sae.errors import InputError
from bayes_sae.plots.style import Axes
from bayes_sae.results.storage import replacing


def require_writable(out: Path, names: Iterable[str], inputs: Iterable[str] = ()) -> None:
    """Refuse, before any work, results that could not be written or would replace an input."""
    existing = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        kind = "a file" if existing.exists() else "a link to nowhere"
        raise InputError(f"--out must be a folder, but {existing} is {kind}.")
    sources = [path for path in (Path(name).expanduser() for name in inputs) if path.exists()]
    for source in sources:
        if source.is_dir() and out.resolve().is_relative_to(source.resolve()):
            raise InputError(f"--out {out} lies within the input {source}. Choose another folder.")
    _try_writing(existing, out)
    for target in (out / name for name in names if os.path.lexists(out / name)):
        if target.exists() and any(map(target.samefile, sources)):
            raise InputError(f"The result {target} would replace an input. Choose another --out.")
        if target.is_dir():
            raise InputError(f"--out holds a folder, {target}, where a result must go.")
        _try_writing(Path(os.path.realpath(target)).parent, target)


def _try_writing(parent: Path, target: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=parent).close()
        # Windows locks a file that is open in Excel.
        if target.is_file() and os.access(target, os.W_OK):
            target.open("r+b").close()
    except OSError as error:
        raise InputError(f"--out cannot be written, at {target}: {error.strerror}.") from None


def folder(text: str) -> Path:
    """The shell leaves the tilde of --out=~/results alone."""
    return Path(text).expanduser()


def save_figure(ax: Axes, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure = ax.figure.figure  # past any subfigure
    with replacing(path) as draft:
        figure.savefig(draft, dpi=130)
    plt.close(figure)
