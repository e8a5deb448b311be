"""The version of the package."""

import platform
from importlib import metadata

__version__ = "0.1.0"


def versions() -> dict[str, str]:
    """Of everything that a result's last digits depend on."""
    libraries = {name: metadata.version(name) for name in ("pymc", "arviz", "nutpie", "numpy")}
    return {"bayes_sae": __version__, "Python": platform.python_version(), **libraries}
