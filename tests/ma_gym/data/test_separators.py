"""Tabs and spaces beside a separator, and the first row of a table with no header."""

import numpy as np
import pytest

from ma_gym.data.position_headings import parse_columns
from ma_gym.data.position_table import read_points
from ma_gym.data.traces.reading import read_trace

POINTS = [[10.25, -2.5], [31, 4]]
PADDED = [
    form.format(mark) for mark in ",;|" for form in ("{}\t", "\t{}", "\t{}\t", "{} \t\t", " {} ")
]


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None):
        (path := tmp_path / "users.csv").write_text(text, "utf-8")
        return read_points(path, None, parse_columns(columns)).values[0]

    return read


@pytest.mark.parametrize("separator", PADDED)
def test_blanks_beside_a_separator_do_not_matter(read, tmp_path, separator):
    rows = f"10.25{separator}-2.5\n31{separator}4\n"
    np.testing.assert_allclose(read(rows, "1,2"), POINTS)
    for between in (separator, separator.strip(), "\t", " "):
        for columns in (None, "1,2"):
            found = read(f"x_km{between}y_km\n{rows}", columns)
            np.testing.assert_allclose(found / 1000, POINTS)
        header = between.join(["user", "time_ms", "bytes"])
        (path := tmp_path / "t.csv").write_text(f"{header}\n{separator.join(['2', '1.5', '100'])}")
        trace = read_trace(path)
        np.testing.assert_allclose([trace.users, trace.times_s, trace.bits], [[2], [0.0015], [800]])


@pytest.mark.parametrize(
    "rows",
    [
        "10,25\t-2,5\n31\t4",
        "10,25 \t -2,5\n31,0\t4,0",
        "10,25 -2,5\n31 4",
        "10,25;\t-2,5\n31;\t4",
        '"10,25",\t"-2,5"\n31,\t4',
        "10.25,\t-2.5\n# a\tcomment 1\n31,4",
        "10.25,\t-2.5,\t\n31,\t4,\t",
    ],
)
def test_decimal_commas_and_uneven_padding_are_read(read, rows):
    np.testing.assert_allclose(read(rows, "1,2"), POINTS)
    header = "x_km y_km" if "\t" not in rows else "x_km\ty_km"
    for columns in (None, "1,2"):
        np.testing.assert_allclose(read(f"{header}\n{rows}", columns) / 1000, POINTS)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("x\ty\n10\t,5", [10, 0.5]),
        ("x\t,y\n10\t,5", [10, 5]),
        ("x,\ty\n10,25\t-2,5", [10.25, -2.5]),
        ("x,y,\tn\n10,25,\t2", [10, 25]),
        ("x\ty\tname\n10,25\t-2,5\tLee, A", [10.25, -2.5]),
        ("x\ty\n1 200,5\t3,5", [1200.5, 3.5]),
    ],
)
def test_a_header_settles_what_a_comma_means(read, text, first):
    for columns in (None, "1,2"):
        np.testing.assert_allclose(read(text, columns), [first])


def test_a_title_is_not_a_header(read):
    np.testing.assert_allclose(read("Area size (km)\n10.25,\t-2.5\n31,\t4", "1,2"), POINTS)


def test_a_later_row_settles_what_a_comma_means(read):
    np.testing.assert_allclose(read("10\t,5\n11\t2,5", "1,2"), [[10, 0.5], [11, 2.5]])
    np.testing.assert_allclose(read("10\t,5\n11\t,-2", "1,2"), [[10, 5], [11, -2]])


def test_commas_that_could_mean_either_are_named(read):
    message = "line 1: the commas in .* could mark decimals or separate columns"
    for text in ("10,25,\t-2,5\n31,5,\t4,5", "10,25\t,2,5", "10\t,5\n11\t,25"):
        with pytest.raises(ValueError, match=message):
            read(text, "1,2")
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_allclose(read("10,25, -2,5", "1,2"), [[10, 25]])
    with pytest.warns(UserWarning, match="line 2: the commas in .* could mark decimals"):
        np.testing.assert_allclose(read("x,y\n10,25,-2,5", "1,2"), [[10, 25]])


def test_a_bad_first_row_is_not_dropped_in_silence(read):
    for cell in ("NaN", "-inf"):
        with pytest.raises(ValueError, match=f"line 1: '{cell}' is not a number"):
            read(f"{cell},-2.5\n31,4", "1,2")
    for cell in ("", "n/a", "#DIV/0!", "about 10"):
        with pytest.warns(UserWarning, match="line 1: .* is not read as a row"):
            read(f"{cell},-2.5\n31,4", "1,2")
