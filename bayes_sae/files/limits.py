"""How much a file may ask of the machine."""

from bayes_sae.errors import InputError

# Real tables pack to between a half and a fiftieth of their size.
FREELY_UNPACKED = 500_000_000
MAX_PACKING = 200
MAX_HELD_BYTES = 4_000_000_000
MAX_COLUMNS = 32_767
MAX_LINE_BYTES = 16_000_000
MAX_VALUES = 2_000_000_000
MAX_SHEET_CELLS = 100_000_000
FREE_CELLS = 5_000_000
MAX_SPARSENESS = 20


def check_unpacked(unpacked: int, packed: int) -> None:
    if unpacked > max(FREELY_UNPACKED, MAX_PACKING * packed):
        raise InputError(
            f"it unpacks past the limit of {FREELY_UNPACKED // 10**6} MB or {MAX_PACKING} times "
            "its packed size, whichever is more. If it is sound, unpack it yourself."
        )


def check_held(size: int) -> None:
    if size > MAX_HELD_BYTES:
        raise InputError(
            f"it unpacks past the limit of {MAX_HELD_BYTES // 10**9} GB for this format. "
            "Save it as Parquet or CSV."
        )


def check_shape(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"it has {columns:,} columns; the limit is {MAX_COLUMNS:,}.")
    if rows * columns > MAX_VALUES:
        raise InputError(
            f"it has {rows:,} rows of {columns:,} columns; the limit is {MAX_VALUES:,} values in "
            "memory. Give its path to Population, which loads only the columns in use."
        )


def check_cells(cells: int, filled: int, reach: str) -> None:
    """Refuse a rectangle that is huge, or large and nearly all padding."""
    if cells > min(MAX_SHEET_CELLS, max(FREE_CELLS, MAX_SPARSENESS * filled)):
        raise InputError(
            f"{reach}, which makes {cells:,} cells, of which {filled:,} are filled. The limit is "
            f"{MAX_SHEET_CELLS:,} cells, or {FREE_CELLS:,} if fewer than one in {MAX_SPARSENESS} "
            "is filled. Delete what lies outside the table."
        )
