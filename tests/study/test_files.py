"""Files as people save them give the same study as clean ones, or a message that names the cause."""

import contextlib
import csv

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from lattraj.cli import main
from lattraj.errors import InputError, LattrajWarning
from lattraj.study import read_study
from lattraj.study.reading import read_table
from lattraj.study.reading.values import year_of
from lattraj.study.writing import atomic_path, write_table


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


FORMS = {
    "byte-order mark": lambda f: text(f).encode("utf-8-sig"),
    "utf-16 with tabs": lambda f: text(f, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda f: text(f).encode("utf-16-be"),
    "windows": lambda f: text(f, lineterminator="\r\n").encode("cp1252"),
    "old mac line ends": lambda f: text(f, lineterminator="\r").encode(),
    "decimal commas": lambda f: text(f, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda f: text(f, decimal=",").encode(),
    "sep line": lambda f: ("sep=|\n" + text(f, sep="|")).encode(),
    "title rows": lambda f: ("Survey of the marsh, by plot\nSaved 2020,,\n\n" + text(f)).encode(),
    "blank rows": lambda f: text(f).replace("\n", "\n\n,,\n").encode(),
    "trailing delimiters": lambda f: text(f).replace("\n", ",,\n").encode(),
    "loose headers": lambda f: text(f.rename(columns=lambda name: f" {name.upper()} ")).encode(),
    "padded cells": lambda f: text(f).replace(",", " , ").encode(),
    "R write.csv": lambda f: text(f, index=True, quoting=csv.QUOTE_NONNUMERIC).encode(),
    "R write.table": lambda f: text(f, index=True, index_label=False, sep=" ", quoting=csv.QUOTE_NONNUMERIC).encode(),
    "shuffled": lambda f: text(f.sample(frac=1, random_state=1).iloc[:, ::-1]).encode(),
    "two files joined": lambda f: (text(f.iloc[:2]) + text(f.iloc[2:])).encode(),
    "dates": lambda f: text(f.assign(year="14/07/" + f["year"].astype(str)) if "year" in f else f).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_text_files(form, tables, make, read, tmp_path):
    for name, frame in tables.items():
        (tmp_path / f"{name}.csv").write_bytes(FORMS[form](frame))
    study = read(tmp_path)
    assert study.fingerprint() == make().fingerprint()
    assert list(study.plots["plot"]) == ["007", "A2", "A10", "NA", "Z"]


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_binary_files_with_dates(suffix, tables, make, read, tmp_path):
    for name, frame in tables.items():
        if "year" in frame:
            frame = frame.assign(year=pd.to_datetime(frame["year"].astype(str) + "-12-31"))
        write = frame.to_excel if suffix == "xlsx" else frame.to_parquet
        write(tmp_path / f"{name.title()}.{suffix}", index=False)
    assert read(tmp_path).fingerprint() == make().fingerprint()


def test_one_workbook(tables, make, read, tmp_path):
    with pd.ExcelWriter(tmp_path / "marsh.xlsx") as book:
        pd.DataFrame({"About": ["Field notes"]}).to_excel(book, sheet_name="Read me")
        for name, frame in tables.items():
            frame.to_excel(book, sheet_name=name.title(), index=False, startrow=2, startcol=1)
    assert read(tmp_path).fingerprint() == read(tmp_path / "marsh.xlsx").fingerprint() == make().fingerprint()


def test_sheet_of_notes_beside_the_table(tables, tmp_path):
    with pd.ExcelWriter(tmp_path / "plots.xlsx") as book:
        pd.DataFrame({"About": ["Field notes"]}).to_excel(book, sheet_name="Read me")
        tables["plots"].to_excel(book, index=False)
    pd.testing.assert_frame_equal(read_table(tmp_path / "plots.xlsx"), tables["plots"], check_dtype=False)


def test_uncalculated_formula_is_not_an_empty_cell(tmp_path):
    pd.DataFrame({"plot": ["a"], "state": ["=B1"]}).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.raises(InputError, match="cell B2.*no stored result"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize("header", ["{}", "X{}", "State {}", "{}-07-01"])
def test_wide_layout(header, tables, make, read, folder):
    wide = tables["observations"].pivot(index=["plot", "subplot"], columns="year", values="state")
    wide.rename(columns=header.format).to_csv(folder / "observations.csv")
    assert read(folder).fingerprint() == make().fingerprint()


def test_other_column_names(tables, make, read, folder):
    for name, frame in tables.items():
        theirs = {"plot": "Site ID", "state": "Cover", "year": "When" if name == "climate" else "year"}
        frame.rename(columns=theirs).to_csv(folder / f"{name}.csv", index=False)
    with pytest.raises(InputError, match=r"observations.csv has no column 'plot'.*\[columns\]"):
        read(folder)
    (folder / "study.toml").write_text('[columns]\nplot = "Site ID"\nCover = "state"\n[columns.climate]\nyear = "When"')
    assert read(folder).fingerprint() == make().fingerprint()
    with pytest.raises(InputError, match="Did you mean 'site_id'"):
        read(folder, columns={"plot": "Site IX"})


def test_settings_and_their_override(read, folder):
    settings = 'states = ["Open", "Forêt"]\ninitial = "elevation"\ndrift = "diff(temp)"\n'
    settings += '[recode]\nOpen = ["Low shrub", "Other"]\n[priors]\nscale = 2\n'
    (folder / "study.toml").write_text(settings, encoding="utf-8-sig")
    study = read(folder, initial="slope")
    assert (study.states, study.formulas, study.priors) == (("Open", "Forêt"), ("slope", "diff(temp)"), {"scale": 2})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ('intial = "slope"', "Did you mean 'initial'"),
        ("initial = slope", "not valid TOML.*line 1"),
        ('states = "Other"', "must be a list"),
        ('[recode]\na = "b"\ndrift = "1"', r"drift stands under \[recode\]"),
    ],
)
def test_bad_settings(settings, message, read, folder):
    (folder / "study.toml").write_text(settings)
    with pytest.raises(InputError, match=message):
        read(folder)


def test_code_page_is_guessed_aloud_or_named(tables, read, folder):
    rows = tables["observations"].replace({"Forêt": "Лес"})
    rows.to_csv(folder / "observations.csv", index=False, encoding="cp1251")
    with pytest.warns(LattrajWarning, match="Windows-1252"):
        read_study(folder)
    with pytest.raises(InputError, match="(?s)not among the declared states.*Windows-1252"):
        read(folder, states=["Лес", "Low shrub", "Other"])
    (folder / "study.toml").write_text('encoding = "cp1251"')
    assert "Лес" in read(folder).states


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"plot,lon,lat\na,1,5,2,5\nb,1,2\n", "row 2: 5 values under a header of 3"),
        (b"plot,lon,lat\na,1,2\nb,1", "row 3: 2 values"),
        (b'plot,lon,lat\na,1,"2\nb,1,2\nc,1,2\n', "row 2: a quotation mark"),
        (b"plot,lon,Lon\na,1,2\n", "two columns.*'lon', 'Lon'"),
        (b"plot,year\na,1985\nb,14/07/85\n", "row 3.*four-digit year"),
        (b"plot,year\na,31242\n", "day number"),
        (b"plot,soil\na,Gr\xc3\xa8s\nb,Gr\xe8s\n", "row 3.*mix UTF-8"),
        (b"PK\x03\x04rest", "workbook"),
    ],
)
def test_broken_files(content, message, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("plot;a\nx;1.234,5\ny;2.000\n", [1234.5, 2000]),
        ('plot,a\nx,"1,234.5"\ny,"2,000"\n', [1234.5, 2000]),
        ("plot;a\nx;1,234\ny;\u22122\n", [1.234, -2]),
        ("plot\ta\tb\nx\t1,234\t0,5\ny\t1 000\t1\n", [1.234, 1000]),
        ("plot,a\n,-\nx,1\ny,2\n", [1, 2]),
        ("plot,a\n,metres\nx,1e3\ny,NA\n", [1000, np.nan]),
    ],
)
def test_numbers(content, expected, tmp_path):
    (tmp_path / "t.csv").write_text(content, encoding="utf-8")
    np.testing.assert_array_equal(read_table(tmp_path / "t.csv")["a"], expected)


def test_ambiguous_separators_are_named(tables, make, tmp_path):
    plots = tables["plots"].assign(elevation=["1,046", "2,000", "250", "12", "400"])
    with pytest.raises(InputError, match="comma of '1,046'.*ambiguous"):
        make(plots=plots, initial="elevation")
    (tmp_path / "t.csv").write_text("plot;a\nx;1.234\ny;870\n")
    with pytest.warns(LattrajWarning, match="ambiguous"):
        read_table(tmp_path / "t.csv")


def test_years():
    for typed in ("1985", "1985.0", "19850714", "1985-07-14T10:00:00+01:00", "7/14/1985 9:30 PM", "14 July 1985"):
        assert year_of(typed) == 1985
    for typed in ("1985.5", "1985-1986", "1985/86", "14/07/85", "", "about"):
        assert year_of(typed) is None


def test_finding_the_tables(tables, read, folder):
    (folder / "events.csv").rename(folder / "event.csv")
    assert any("Is it 'event.csv'" in note for note in read(folder).notes)
    tables["plots"].to_parquet(folder / "plots.parquet")
    with pytest.raises(InputError, match="Both plots.csv and plots.parquet"):
        read(folder)
    with pytest.raises(InputError, match="does not exist"):
        read(folder / "absent")
    with pytest.raises(InputError, match="Give the folder"):
        read(folder / "plots.csv")


def test_damaged_folders_are_read_or_refused(read, folder):
    """No slip of the keyboard gives anything but a study or an InputError."""
    (folder / "study.toml").write_text('initial = "slope + soil"\ndrift = "diff(temp) + C(logging)"\n')
    rng, refused = np.random.default_rng(0), 0
    for _ in range(60):
        path = rng.choice(sorted(folder.iterdir()))
        clean = path.read_bytes()
        at = rng.integers(min(len(clean), 120))
        slip = rng.choice([b"", b",", b"\n", b'"', b"-", b"9", b"x", b"\xe9", b";", b"."])
        path.write_bytes(clean[:at] + slip + clean[at + rng.choice([0, 1, 3, 10_000]) :])
        try:
            assert np.isfinite(read(folder).drift.matrix).all()
        except InputError:
            refused += 1
        path.write_bytes(clean)
    assert 0 < refused < 60


def test_labels_that_look_like_formulas_stay_text(tmp_path):
    labels = ["=1+1", "+cover", "-dry", "@home", "'=quoted", "-3", "plain"]
    write_table(pd.DataFrame({"state": pd.Categorical(labels), "=mean": -1.5}), tmp_path / "t.csv")
    header, *rows = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert header == ["state", "'=mean"]
    assert [row[0] for row in rows] == ["'=1+1", "'+cover", "'-dry", "'@home", "''=quoted", "-3", "plain"]
    assert read_table(tmp_path / "t.csv").to_dict("list") == {"state": labels, "=mean": [-1.5] * 7}


def test_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "t.csv").write_text("old")
    with contextlib.suppress(KeyboardInterrupt), atomic_path(tmp_path / "t.csv") as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"t.csv": "old"}


def test_a_label_outside_the_outputs_code_page_is_spelt_out(tables, folder):
    tables["observations"].replace("Other", "Łąka").to_csv(folder / "observations.csv", index=False)
    result = CliRunner(charset="cp1252").invoke(main, ["check", str(folder)], catch_exceptions=False)
    assert r"\u0141\u0105ka" in result.output and "Forêt" in result.output
