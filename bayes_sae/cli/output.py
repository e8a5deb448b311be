"""Where the commands write."""

from pathlib import Path
from typing import Any

from bayes_sae.errors import InputError
from bayes_sae.results.storage import replacing


def require_folder(path: Path) -> None:
    """Refuse, before any work, a path that cannot become a folder."""
    existing = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
    if not existing.is_dir():
        raise InputError(f"--out must be a folder, but {existing} is a file.")


def save_figure(ax: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    with replacing(path) as draft:
        ax.figure.savefig(draft, dpi=130)
    plt.close(ax.figure)
