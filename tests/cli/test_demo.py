"""``bayes-sae demo``."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from bayes_sae.cli import main


@pytest.mark.slow
def test_demo():
    done = subprocess.run(
        [sys.executable, "-m", "bayes_sae", "demo", "--out", "demo"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert all(
        word in done.stdout
        for word in ("true", "design-based", "EBLUP", "Bayesian", "P48", "ratio=0.8")
    )
    assert Path("demo/demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_demo_says_nothing_twice(capsys):
    assert main(["demo"]) == 0
    said = " ".join(" ".join(capsys.readouterr()).split())
    warnings = re.findall(r"(?:Warning|Failed check).{50}", said)
    assert len(warnings) == len(set(warnings)) > 0
