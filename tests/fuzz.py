"""Feed damaged files and random formulas to the parsers that are ours.

Every input must give a result or an InputError, soon and in little memory. A text file must also
read the same in small blocks, which Arrow parses, as in one. For a long run:

    python tests/fuzz.py --seconds 600 --seed 1
"""

import argparse
import io
import itertools
import random
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import bayes_sae as bs
from bayes_sae.files import delimited

CELLS = [
    *("", "NA", '"NA"', "-", "?", "0", "01", "-7", "+3", "1.10", "1.1", "2,5", "1.234", "1,234.5"),
    *("1e5", "0x1F", "inf", "$7", "5%", "12 €", "9" * 18, "9" * 19, "9" * 400, "1 000", "true"),
    *("Total", "Source: a", "# note", "Köln", "北京", "e\u0301", '"a,b"', '"a\nb"', ' "a"', "a b"),
    *(":", ": c", "..", "13.2 e", "7*", "---", "v0", "Built in the year"),
]
SPLINTERS = [
    *(b'"', b",", b";", b"\t", b" ", b"\n", b"\r", b"\r\n", b"\n\n", b"\0", b"\xff", b"\xe9"),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"sep=;\n", b"#", b"," * 300, b"\x1a", b"\x1f\x8b", b"\x1e"),
]
ATOMS = ["x", "z", "g", "`a b`", "1", "0", "2", "9", "299", "99999999999", "1e400", "'a'", "."]
OPERATORS = ["+", "-", "*", ":", "/", "**", "^", "%in%", "|", "~", ",", "==", ">", "&", "="]
WRAPPERS = [
    *("({})", "I({})", "log({})", "C({})", "poly({}, 2)", "poly(x, {})", "bs(x, df={})", "[{}]"),
    *("scale({})", "minimum({}, 2)", "{{{}}}", "({})**7", "-{}", "np.exp({})", "I({} * 99999)"),
]


def random_file(rng):
    separator, width = rng.choice(",,;\t| "), rng.randint(1, 5)
    quote = rng.choice(["", "", '"'])
    kinds = [
        lambda: str(rng.randint(-5, 500)),
        lambda: f"{rng.gauss(0, 50):.2f}",
        lambda: f"{rng.gauss(0, 50):.1f}".replace(".", ","),
        lambda: quote + rng.choice(["north", "south"]) + quote,
    ]
    makers, dirt = rng.choices(kinds, [3, 3, separator != ",", 3], k=width), rng.random() ** 5
    rows = [[f"{quote}v{j}{quote}" for j in range(width)]] + [
        [rng.choice(CELLS) if rng.random() < dirt else make() for make in makers]
        for _ in range(rng.choice([1, 3, 10, 60]))
    ]
    text = rng.choice(["\n", "\n", "\r\n", "\r"]).join(map(separator.join, rows))
    content = bytearray(text.encode(rng.choice(["utf-8"] * 6 + ["utf-16", "cp1252"]), "replace"))
    for _ in range(rng.choice([0, 0, 1, 1, 2, 8])):
        at = rng.choice([0, len(content), *rng.choices(range(len(content) + 1), k=4)])
        content[at : at + rng.choice([0, 0, 1, 9])] = rng.choice(SPLINTERS)
    return bytes(content)


def _read(path):
    try:
        return bs.read_table(path)
    except bs.InputError as error:
        # The reader's last resort must not hide a slip of its own.
        if error.__cause__ is not None and b"\x1f\x8b" not in path.read_bytes()[:2]:
            raise AssertionError(str(error)) from error.__cause__
        return None


def _in_small_blocks(pieces):
    """Cut all but the end of a file into blocks of a few lines."""

    def cut(self):
        for before, piece, last in pieces(self):
            lines = [line.encode() for line in io.StringIO(piece.decode(), newline="")]
            end = max(len(lines) - 12, 0)
            for first in range(0, end, 4):
                yield before + first, b"".join(lines[first : min(first + 4, end)]), False
            yield before + end, b"".join(lines[end:]), last

    return mock.patch.object(delimited.DelimitedFile, "_pieces", cut)


def try_file(content, folder):
    path = Path(folder, "fuzz.csv")
    path.write_bytes(content)
    whole = _read(path)
    with _in_small_blocks(delimited.DelimitedFile._pieces):
        parts = _read(path)
    # Arrow forgives text after a closing quote, and long notes are sought in the last block only.
    if whole is not None and parts is not None and len(whole) > 12:
        pd.testing.assert_frame_equal(parts, whole, check_exact=True)
    return whole is not None


def random_formula(rng):
    def part(depth):
        if depth == 0 or rng.random() < 0.2:
            return rng.choice(ATOMS[:3] if rng.random() < 0.6 else ATOMS)
        if rng.random() < 0.35:
            return rng.choice(WRAPPERS).format(part(depth - 1))
        operator = rng.choice(OPERATORS[:4] if rng.random() < 0.7 else OPERATORS)
        return f" {operator} ".join(part(depth - 1) for _ in range(rng.randint(2, 3)))

    text = list(part(rng.randint(1, 4)))
    if rng.random() < 0.2:
        text.insert(rng.randrange(len(text)), rng.choice([*"()`'\"{}[]\\#%\n\0é", "(" * 500]))
    return "y ~ " + "".join(text)


def try_formula(formula, _):
    rng = np.random.default_rng(1)
    units = pd.DataFrame(rng.uniform(1, 9, (60, 4)), columns=["x", "y", "z", "a b"])
    units = units.assign(g=list("abc") * 20, area=np.arange(60) // 10)
    try:
        bs.regression(bs.Survey(units[::2], units, domain="area"), formula, method="synthetic")
    except bs.InputError:
        return False
    return True


TARGETS = {"files": (random_file, try_file), "formulas": (random_formula, try_formula)}


def run(target, seed, folder):
    """Whether the input of this seed was accepted."""
    make, attempt = TARGETS[target]
    case = make(random.Random(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return attempt(case, folder)
        except Exception as error:
            raise AssertionError(f"{target}, seed {seed}: {case!r:.600}") from error


if __name__ == "__main__":
    import resource

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    end, slowest, failures, accepted = time.monotonic() + arguments.seconds, (0,), 0, 0
    with tempfile.TemporaryDirectory() as scratch:
        for count in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(1)):
            name, number = list(TARGETS)[count % 2], arguments.seed * 10**7 + count
            start = time.process_time()
            try:
                accepted += run(name, number, scratch)
            except AssertionError as failure:
                failures += 1
                print(f"{failure}\n    {failure.__cause__!r:.300}", flush=True)
            slowest = max(slowest, (round(time.process_time() - start, 2), name, number))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{count:,} inputs, {accepted:,} accepted, {failures} failed; slowest (s): {slowest}")
    print(f"Peak memory: {peak:.2f} GB")
    raise SystemExit(failures > 0 or slowest[0] > 20 or peak > 2)
