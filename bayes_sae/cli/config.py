"""The options of a run as a TOML file: read in place of flags, and written beside the results."""

import argparse
import hashlib
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from bayes_sae.errors import InputError, nearest
from bayes_sae.results.storage import replacing
from bayes_sae.version import versions

NAME = "run.toml"
INPUTS = ("sample", "population", "census", "pilot", "neighbours")
_RECORD = "run"  # the table that says what a run used, and is no option
_HEADING = (
    "# bayes-sae estimate --config run.toml repeats this run. Flags override these options.\n"
)


def is_direct(target: str) -> bool:
    return target.partition(":")[0] == "direct"


def _located(name: str, value: Any, folder: Path) -> Any:
    """With any path made absolute, from this folder."""
    if name == "benchmark" and isinstance(value, list):
        return [_located(name, own, folder) for own in value]
    if name in (*INPUTS, "out") or (name == "benchmark" and not is_direct(str(value))):
        return os.path.abspath(folder / Path(str(value)).expanduser())
    return value


def as_flags(path: str, parser: argparse.ArgumentParser, given: Sequence[str]) -> Iterator[str]:
    """The file's options, but for those among the ``given`` flags."""
    file, actions = Path(path).expanduser(), {own.dest: own for own in parser._actions}
    try:
        options = tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{file} is not TOML: {error}") from error
    options.pop(_RECORD, None)
    typed = {flag.partition("=")[0] for flag in given}
    for key, value in options.items():
        if (name := key.replace("-", "_")) not in actions or name in ("help", "config"):
            raise InputError(f"{file} has no option {key!r}. {nearest(key, actions)}")
        flags, value = actions[name].option_strings, _located(name, value, file.parent)
        if typed & set(flags):
            continue
        if isinstance(value, bool):
            if value or actions[name].nargs == 0:  # a second flag is the first one's negation
                yield from flags[:1] if value else flags[1:2]
        elif isinstance(value, list) and actions[name].nargs is not None:
            yield from (flags[0], *map(str, value))
        else:
            yield from (
                f"{flags[0]}={own}" for own in (value if isinstance(value, list) else [value])
            )


def _checksum(path: Path) -> str:
    """SHA-256: of a file, or of a folder's files in order."""
    digest = hashlib.sha256()
    for own in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
        with own.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


def inputs_of(options: Mapping[str, Any]) -> dict[str, str]:
    files = [own for own in options.get("benchmark") or () if not is_direct(own)]
    named = {name: options[name] for name in INPUTS if options.get(name)}
    return named | {f"benchmark_{k}": own for k, own in enumerate(files, 1)}


def write(folder: Path, options: Mapping[str, Any]) -> None:
    kept = {
        name: _located(name, value, Path())
        for name, value in options.items()
        if value is not None and value != [] and name not in ("run", "config")
    }
    # A pipe cannot be read again.
    paths = {
        k: path
        for k, own in inputs_of(kept).items()
        if (path := Path(own)).is_file() or path.is_dir()
    }
    kept[_RECORD] = {"versions": versions(), "sha256": {k: _checksum(v) for k, v in paths.items()}}
    with replacing(folder / NAME) as draft:
        draft.write_text(
            _HEADING + tomli_w.dumps(kept), encoding="utf-8", errors="backslashreplace"
        )
