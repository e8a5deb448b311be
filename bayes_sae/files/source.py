"""The bytes of a file, unpacked within limits, and what the user is told about it."""

import bz2
import copy
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from bayes_sae.errors import InputError, few, warn
from bayes_sae.files import limits

# A file this small is copied, so that columns can be loaded later whatever becomes of it.
COPIED_BELOW = 32_000_000
ZIP = b"PK\x03\x04"
_PACKERS = {
    rb"\x1f\x8b": gzip,
    rb"BZh[1-9]1AY&SY": bz2,
    rb"\xfd7zXZ\x00": lzma,
}
_MAX_LAYERS = 3


def _state(path: Path) -> tuple[int, int]:
    found = path.stat()
    return found.st_size, found.st_mtime_ns


class Source:
    """A file, or a folder, that can be read again and again."""

    def __init__(self, path: Path, copied: bool = True) -> None:
        self.shown, self.path = str(path), path.resolve()
        self.notes: list[str] = []
        self.packed = False
        self._copy: bytes | None = None
        with self.blamed():
            self._stamp = _state(self.path)
            self.size = self._stamp[0]
            if copied and self.path.is_file() and self.size < COPIED_BELOW:
                self._copy = self.path.read_bytes()

    def note(self, message: str) -> None:
        """Warn once of something that was guessed or skipped."""
        message = f"{self.shown}: {message}"
        if message not in self.notes:
            self.notes.append(warn(message))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn whatever goes wrong into an InputError that names the file."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.shown}: {error}") from None
        except (Warning, MemoryError):
            raise
        except PermissionError as error:
            raise InputError(f"{self.shown} cannot be opened: {error.strerror}.") from error
        except BaseException as error:
            # Readers raise a great many types on a damaged file; Rust's panic is no Exception.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            raise InputError(
                f"{self.shown} cannot be read, and may be damaged or cut short: {str(error)!r:.300}"
            ) from error

    def without_copy(self) -> "Source":
        """For another process, which is to open the file itself."""
        other = copy.copy(self)
        other._copy = None
        return other

    def is_unchanged(self) -> bool:
        return self.path.exists() and _state(self.path) == self._stamp

    def require_unchanged(self) -> None:
        if not self.is_unchanged():
            raise InputError("it has changed or gone since it was first read. Declare it again.")

    def _raw(self) -> IO[bytes]:
        if self._copy is not None:
            return io.BytesIO(self._copy)
        self.require_unchanged()
        return self.path.open("rb")

    @contextmanager
    def _opened(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The file as it is stored, and the innermost of its packed layers."""
        with ExitStack() as stack:
            stream = raw = stack.enter_context(self._raw())
            for _ in range(_MAX_LAYERS + 1):
                inner = self._inside(stream, seekable=stream is raw)
                if inner is None:
                    yield raw, stream
                    return
                stream, self.packed = stack.enter_context(inner), True
            raise InputError(f"it is packed more than the limit of {_MAX_LAYERS} times.")

    def _inside(self, stream: IO[bytes], seekable: bool) -> IO[bytes] | None:
        head = stream.read(10)
        stream.seek(0)
        for mark, module in _PACKERS.items():
            if re.match(mark, head):
                return module.open(stream)
        # An archive within another is taken for a workbook, since its index is at its far end.
        if not head.startswith(ZIP) or not seekable:
            return None
        archive = zipfile.ZipFile(stream)
        if is_workbook(archive):
            stream.seek(0)
            return None
        names = [name for name in archive.namelist() if not _is_litter(name)]
        if len(names) != 1:
            raise InputError(f"the archive holds {len(names)} files ({few(names)}). Unpack it.")
        if archive.getinfo(names[0]).flag_bits & 1:
            raise InputError("the archive has a password. Unpack it.")
        return archive.open(names[0])

    def chunks(self, size: int) -> Iterator[bytes]:
        with self._opened() as (raw, stream):
            unpacked = 0
            while chunk := stream.read(size):
                unpacked += len(chunk)
                limits.check_unpacked(unpacked, raw.tell())
                yield chunk

    def head(self) -> bytes:
        """The first bytes. A file that starts by unpacking hugely is measured before any work."""
        with self._opened() as (raw, stream):
            head = chunk = stream.read(1 << 20)
            unpacked = len(head)
            # Unpackers read ahead, so the ratio means little over the first part of the file.
            while chunk and self.packed and raw.tell() < (1 << 19) + unpacked / limits.MAX_PACKING:
                unpacked += len(chunk := stream.read(1 << 20))
                limits.check_unpacked(unpacked, raw.tell())
        return head

    def whole(self) -> IO[bytes]:
        """The unpacked content, for readers that jump about in it."""
        if not self.packed:
            return self._raw()
        content = io.BytesIO()
        for chunk in self.chunks(1 << 22):
            content.write(chunk)
            limits.check_held(content.tell())
        content.seek(0)
        return content


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return not {"[Content_Types].xml", "META-INF/manifest.xml"}.isdisjoint(archive.namelist())


def _is_litter(name: str) -> bool:
    """Folders, and what macOS and Windows add to them."""
    last = PurePosixPath(name).name
    return (
        name.endswith("/")
        or name.startswith("__MACOSX")
        or last.startswith(".")
        or last.lower() in ("thumbs.db", "desktop.ini")
    )
