"""Any input gives a result or an InputError, and what is written reads back the same."""

import math
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lattraj.errors import InputError
from lattraj.study import Study, read_study
from lattraj.study.exporting import write_folder
from lattraj.study.reading import read_table
from lattraj.study.reading.values import MISSING, as_text, label_key, number, year_of

pytestmark = pytest.mark.filterwarnings("error", "ignore::lattraj.errors.LattrajWarning")


def examples(count):
    return settings(
        max_examples=count, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
    )


def joined(words, most):
    return st.lists(st.sampled_from(words) | st.text(max_size=2), max_size=most).map("".join)


CELLS = ["plot", "year", "state", "lon", "1", "1985", "2,5", "1.234", "NA", "é", "²", "-", "e9", "sep=", "'=", '"', " "]
ROWS = st.lists(st.lists(joined(CELLS, 2), min_size=1, max_size=4), max_size=5)
ENCODINGS = st.sampled_from(["utf-8", "utf-16", "utf-16-be", "cp1252"])


@examples(200)
@given(ROWS, st.sampled_from(",;\t| "), st.sampled_from(["\n", "\r\n", "\r"]), ENCODINGS, st.binary(max_size=2))
def test_any_file_is_a_table_or_refused(rows, delimiter, end, encoding, tail):
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        path = Path(folder, "table.csv")
        path.write_bytes(end.join(map(delimiter.join, rows)).encode(encoding, "replace") + tail)
        assert read_table(path).columns.is_unique


@examples(300)
@given(joined([*"0123456789.,-+e '/:٣²", "inf", "1985", "000"], 8), st.sampled_from(".,"))
def test_any_text_is_a_number_or_not(text, mark):
    value = number(text, mark)
    assert value is None or isinstance(value, float)
    assert year_of(text) is None or isinstance(year_of(text), int)
    with suppress(ValueError):
        assert mark == "," or value is None or math.isnan(value) or value == float(text)


@examples(100)
@given(st.floats(allow_nan=False), st.sampled_from(["{!r}", "{:,}"]))
def test_a_number_reads_back_with_either_mark(value, form):
    text = form.format(value)
    assert number(text) == number(text.translate(str.maketrans(".,", ",.")), ",") == value


def formulas():
    atoms = st.sampled_from(
        ["elevation", "slope", "soil", "temp", "logging", "year", "plot", "0", "1", "2", "1e308", "'Peat'"]
    )
    calls = st.sampled_from(
        ["log", "sqrt", "exp", "C", "I", "diff", "lag", "beers", "poly", "bs", "cr", "scale", "", "-"]
    )
    signs = st.sampled_from(["+", "-", "*", "/", ":", "**", ",", ">", "==", "|", "~", ", df="])
    grammar = st.recursive(
        atoms,
        lambda part: st.builds("{}({})".format, calls, part) | st.builds("{}{}{}".format, part, signs, part),
        max_leaves=5,
    )
    return grammar | joined([*"()[]{}`'\"+*.\\%", "slope", "lambda", "__import__"], 6)


def test_any_formula_is_a_design_or_refused(make):
    study = make()

    @examples(250)
    @given(formulas(), st.sampled_from(["start", "change"]))
    def check(formula, part):
        with suppress(InputError):
            design = study.design(part, formula)
            assert np.isfinite(design.matrix).all() and design.matrix.shape[1] == len(design.columns)

    check()


LABELS = joined(["=", "'", '"', ",", ";", "\n", "\t", " ", "007", "1.5", "Łąka", "-", "a"], 4).filter(
    lambda text: "\0" not in text and "\r" not in text and as_text(text).casefold() not in MISSING
)
NAMES = st.lists(LABELS, min_size=3, max_size=3, unique_by=lambda text: label_key(as_text(text)))


@examples(15)
@given(NAMES, NAMES, st.lists(st.floats(-1e15, 1e15), min_size=3, max_size=3))
def test_a_written_study_reads_back_the_same(plots, states, heights):
    tables = {
        "observations": pd.DataFrame(
            {"plot": plots * 2, "year": [1990] * 3 + [2000] * 3, "state": states + states[::-1]}
        ),
        "plots": pd.DataFrame({"plot": plots, "lon": [1, 2.5, 3], "lat": [50, 51, 52.25], "height": heights}),
    }
    study = Study.from_tables(**tables)
    with tempfile.TemporaryDirectory() as folder:
        write_folder(folder, {"observations": study.observations, "plots": study.plots}, {}, overwrite=False)
        assert read_study(folder).fingerprint() == study.fingerprint()
    assert Study.from_datatree(study.to_datatree()).fingerprint() == study.fingerprint()
