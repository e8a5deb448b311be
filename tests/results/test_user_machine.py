"""Output that survives the user's machine: its console, its fonts and its folders."""

import io
import sys
import warnings
from pathlib import Path

import matplotlib
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from support import make_survey, make_units
from writers import saved

import bayes_sae as bs
from bayes_sae.cli import main
from bayes_sae.cli.output import save_figure
from bayes_sae.plots import fonts


def named(label):
    units = make_units(domains=4)
    return units.assign(area=units.area.map({1: label, 2: "Köln", 3: "c", 4: "d"}))


def command(label="a", sample="sample.csv", out="out"):
    units = named(label)
    saved(units[units.sampled], sample), saved(units, "register.csv")
    words = f"estimate --sample {sample} --population register.csv --domain area --out {out}"
    return [*words.split(), "--method", "eblup", "--formula", "y ~ x"]


def windows_console(monkeypatch):
    """What is printed from now on, to a console that refuses all but Windows-1252."""
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    return lambda: console.buffer.getvalue().decode("cp1252")


def test_results_print_on_a_windows_console(monkeypatch):
    shown = windows_console(monkeypatch)
    survey = make_survey(named("北\x1b[2J").rename(columns={"area": "区"}), domain="区")
    result = bs.eblup(survey, "y ~ x")
    print(survey, result, bs.compare(result, bs.direct(survey, "y")))
    assert all(text in shown() for text in ("Köln", r"\u5317\x1b[2J", r"\u533a"))
    assert "\x1b" not in shown()


def test_the_command_prints_on_a_windows_console(monkeypatch):
    shown = windows_console(monkeypatch)
    assert main(command("北\x1b[2J")) == 0
    assert r"\u5317\x1b[2J" in shown()
    assert "\x1b" not in shown()
    assert "北\x1b[2J" in Path("out/estimates.csv").read_text("utf-8-sig")


@pytest.fixture
def installed(monkeypatch):
    """The paths of the system's fonts, on a machine that has only matplotlib's own."""
    manager, paths = font_manager.fontManager, []
    own = [font for font in manager.ttflist if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    fonts._fallbacks.cache_clear()
    yield paths
    fonts._fallbacks.cache_clear()


def font_with(letters, path):
    builder, names = FontBuilder(1000, isTTF=True), [".notdef", "letter"]
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap(dict.fromkeys(map(ord, letters), "letter"))
    builder.setupGlyf({name: TTGlyphPen(None).glyph() for name in names})
    builder.setupHorizontalMetrics(dict.fromkeys(names, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Test Han", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


def drawn(label):
    """The labels of a saved plot, and every warning that it gave."""
    result = bs.direct(make_survey(named(label)), "y")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ax = result.plot()
        ax.figure.savefig("plot.png", dpi=30)
    said = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
    return {text.get_text(): text.get_fontfamily() for text in ax.get_yticklabels()}, said


@pytest.mark.parametrize("label", ["Москва", "القاهرة"])
def test_cyrillic_and_arabic_need_no_other_font(label, installed):
    labels, said = drawn(label)
    backwards = label == "القاهرة" and matplotlib.__version_info__ < (3, 11)
    assert label in labels
    assert ["matplotlib 3.11" in message for message in said] == [True] * backwards


def test_a_missing_font_gives_one_warning(installed):
    labels, said = drawn("北京")
    assert "□□" in labels
    assert ["Install Noto Sans CJK" in message for message in said] == [True]


def test_an_installed_font_is_found(installed, tmp_path):
    installed.append(font_with("北京", tmp_path / "han.ttf"))
    labels, said = drawn("北京")
    assert (labels["北京"][-1], said) == ("Test Han", [])


@pytest.mark.parametrize("linked", [False, True])
def test_an_input_is_never_replaced(linked, capsys):
    Path("out").mkdir()
    sample = Path("sample.csv" if linked else "out/estimates.csv")
    words = command(sample=sample.as_posix())
    if linked:
        Path("out/report.html").symlink_to(sample.absolute())
    before = sample.read_bytes()
    assert main(words) == 2
    assert "would replace an input" in capsys.readouterr().err
    assert sample.read_bytes() == before


@pytest.mark.parametrize(
    "obstruct",
    [
        lambda: Path("out").symlink_to("nowhere"),
        lambda: Path("out/estimates.png").mkdir(parents=True),
    ],
    ids=["broken link", "folder"],
)
def test_an_unusable_out_is_refused_before_reading(obstruct, capsys):
    obstruct()
    assert main([*command(), "--sample", "absent.csv"]) == 2
    assert "--out" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["a.nc", "a.csv", "a.xlsx", "a.html", "a.png"])
def test_a_full_disk_is_an_error_that_leaves_the_old_file(name, tmp_path):
    resource = pytest.importorskip("resource")
    result = bs.direct(make_survey(named("a")), "y")
    writers = {
        "a.nc": result.save,
        "a.csv": result.to_csv,
        "a.xlsx": result.to_excel,
        "a.html": result.report,
        "a.png": lambda path: save_figure(result.plot(), path),
    }
    Path(name).write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        with pytest.raises(OSError, match=name):
            writers[name](name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {name: "old"}
