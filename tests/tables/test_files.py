"""Measured data as people save it: read right, or refused with the fix."""

import csv
import io
import random
import sys

import numpy as np
import openpyxl
import pytest

from agps.tables import TableError
from agps.tables.files import read_table

NAMES = ["t [s]", "U [µV]", "Kraft €"]
GAPS = ["", "#N/A", "NaN", "n/a", "-", "#DIV/0!", "#NV"]
TITLES = [["Test 3, hall B"], [], ["Operator", "Zoë"], ["Gain", "2"], ["# exported 2024-01-31 12:00"]]


@pytest.fixture
def read(tmp_path):
    def call(text, *columns, encoding="utf-8", texts=(), optional=(), **options):
        (tmp_path / "data").write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return read_table(tmp_path / "data", **options).select(columns or ["t", "U"], texts=texts, optional=optional)

    return call


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def saved(rng):
    """A file's text, and the rows that it holds without a gap."""
    separator, mark = rng.choice([",.", ";.", ";,", "\t.", "\t,", ",,"])
    form = rng.choice([".2f", ".6f", ".4e", ".8g"])
    cells = [[format(rng.gauss(0, 10 ** rng.randint(0, 4)), form) for _ in NAMES] for _ in range(rng.randint(4, 12))]
    holed = rng.sample(range(len(cells)), rng.randint(0, 1))
    expected = [list(map(float, row)) for at, row in enumerate(cells) if at not in holed]
    cells = [[cell.replace(".", mark) for cell in row] for row in cells]
    for at in holed:
        cells[at][rng.randrange(3)] = rng.choice(GAPS)
    rows = [NAMES, *[["s", "µV", "-"]] * rng.randint(0, 1), *cells]
    if rng.random() < 0.3:
        at = rng.choice([0, 3])
        rows = [[*row[:at], rng.choice(["ok", "hot; 2, 3", 'a "b"', "x\ny"]), *row[at:]] for row in rows]
    rows.insert(rng.randint(2, len(rows)), [])
    file = io.StringIO()
    quoting, ending = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), rng.choice(["\n", "\r\n"])
    writer = csv.writer(file, delimiter=separator, quoting=quoting, lineterminator=ending)
    writer.writerows([*rng.sample(TITLES, rng.randint(0, 4)), *rows])
    return file.getvalue(), expected, len(holed)


def test_any_usual_way_to_save_gives_the_same_numbers(read):
    for seed in range(300):
        text, expected, holes = saved(rng := random.Random(seed))
        found = read(text, *NAMES, encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
        assert np.transpose(found.columns).tolist() == expected, text
        assert sum(map(len, found.skipped.values())) == holes, text


def test_a_mistyped_row_is_refused_or_counted(read):
    for seed in range(300):
        rng = random.Random(seed)
        separator = rng.choice(",;\t ")
        rows = [[f"{rng.uniform(-9, 9):.2f}" for _ in range(3)] for _ in range(rng.randint(4, 8))]
        expected = [list(map(float, row)) for row in rows]
        row, at = rows[spoilt := rng.randrange(len(rows))], rng.randrange(3)
        slips = [[], [f"ca.{row[at]}"], [f"{row[at]}V"], [f"({row[at]})"], [row[at], "7"], ["1.2.3"], ["<0.1"]]
        row[at : at + 1] = rng.choice(slips)
        text = "\n".join(separator.join(row) for row in [*[["a", "b", "c"]] * rng.randint(0, 1), *rows])
        try:
            found = read(text, 1, 2, 3)
        except TableError:
            continue
        assert np.transpose(found.columns).tolist() == expected[:spoilt] + expected[spoilt + 1 :], text
        assert found.note, text


@pytest.mark.parametrize(
    "text",
    [
        "t,U\r1,2.5\r3,4",
        "sep=;\nt;U\n1;2,5\n3;4\n;\n",
        "# t U\n1 2.5\n3 4\n",
        "Run 7 of 9\n\n t [s]   U [V]\n-----  -----\n 1,0   2,5\n 3,0   4,0\n",
        "t U\n[s] [V]\n1 2.5\n3 4\n",
        ",t,U\n0,1,2.5\n1,3,4\n",
        "| t | U |\n|---|---|\n| 1 | 2.5 |\n| 3 | 4 |\n",
        "Rate,10\nGain,2\nOffset,0.5\nt,U\n1,2.5\n3,4\n",
        "Rate,10\nname,t,U\na,1,2.5\nb,3,4\n",
        "T [K],t [s],u,U\n9,1,9,2.5\n9,3,9,4\n",
        "t,20,U\n1,9,2.5\n3,9,4\n",
        "t,U,remark\n1,2.5,warm\n3,4\n",
        "t,U,I\n1,2.5,\n3,4,7\n",
    ],
)
def test_layouts(read, text):
    found = read(text)
    assert (np.array(found.columns).tolist(), found.note) == ([[1, 3], [2.5, 4]], None)


@pytest.mark.parametrize(
    ("text", "columns", "fix"),
    [
        ("t,U\n0,5,1,25\n1,5,2,75\n", [1, 2], "semicolons"),
        ("t,U\n0,5,1,25\n1,5,2,75\n", ["t"], "semicolons"),
        ("t,U\n1,2.5\n2,3.5\n3,1,234.5\n", ["U"], "line 4.*semicolons"),
        ("t,U,remark\n1,2.5,a\n2,3.5,b\n3,1,234.5,\n", ["U"], "line 4.*semicolons"),
        ("t\tU\n1\t1,234\n2\t2,345\n", ["U"], 'give decimal = ","'),
        ("t;U\n1;999\n2;12.345\n", ["U"], 'line 3.*give decimal = ","'),
        ("1,5\n2,5\n", [1], "one number or two"),
        ("t;U\n1;1,5\n2;2.5\n", ["U"], "line 3.*both decimal points and commas"),
        ("t,U\n1,about 2\n3,4\n5,6\n", ["U"], "line 2.*no number"),
        ("t,U\n1,2\n3,4\nU,t\n5,6\n", ["U"], "line 4.*no number"),
        ("t,U,U\n1,2,3\n", ["U"], "2 or 3"),
        ("time,volts\n1,2\n", ["volt"], "did you mean 'volts'"),
        ("1 2\n3 4\n", ["t"], "give the column's number"),
        ("1 2\n3 4\n", [3], "from 1 to 2"),
        ("t,U\n1,\n2,\n", ["U"], "no values under 'U'"),
        ("t,U\n", ["t"], "holds no numbers"),
        ("", [1], "holds no numbers"),
        (b"\xd0\xcf\x11\xe0", [1], "save it as a plain .xlsx"),
        (b"PK\x03\x04", [1], "save it again"),
        (b"\x89PNG\r\n\x1a\n\x00\x01\x02", [1], "neither text nor"),
    ],
)
def test_refusals_name_the_fix(read, text, columns, fix):
    with pytest.raises(TableError, match=fix):
        read(text, *columns)


@pytest.mark.parametrize(
    ("text", "decimal", "values"),
    [
        ("t\tU\n1\t1,234\n2\t2,345\n", ",", [1.234, 2.345]),
        ("t\tU\n1\t1,234\n2\t2,345\n", ".", [1234, 2345]),
        ("t\tU\n0,5\t1.234\n1,5\t2.345\n", None, [1234, 2345]),
        ("U\n1,5\n2\n2,5\n", None, [1.5, 2, 2.5]),
    ],
)
def test_the_decimal_mark(read, text, decimal, values):
    assert read(text, "U", decimal=decimal).columns[0].tolist() == values


def test_texts_stay_as_they_are_and_skipped_rows_are_counted(read):
    text = "metal,t,U\n6061,1,2\nNA,3,\n,5,6\n#x,1,1\nTotal,9,8\n"
    found = read(text, "metal", "U", texts=["metal"], optional=["U"])
    assert (found.columns[0], found.lines) == (["6061", "NA"], [2, 3])
    np.testing.assert_array_equal(found.columns[1], [2, np.nan])
    assert found.note == (
        "has 5 rows, of which 3 are skipped: line 5 (a comment); line 6 (a note or total below the table); "
        "line 4 (no value under 'metal')"
    )


def test_an_instrument_s_settings_above_bare_rows_are_counted(read):
    found = read("Model,DSO\nPoints,2\n0,1.5\n1,2.5\n", 1, 2)
    assert (found.lines, found.skipped) == ([3, 4], {"a setting above the table": [2]})


def test_workbooks(read, monkeypatch):
    rows = [["Report"], [], [None, "t", "U"], [None, 1.234, "0,5"], [None, 2, "#N/A"], [None, 3.456, 1e-9, None, 7]]
    found = read(workbook(notes=[["Read me"]], data=rows))
    assert (np.array(found.columns).tolist(), found.lines) == ([[1.234, 3.456], [0.5, 1e-9]], [4, 6])
    assert "line 5" in found.note
    twice = workbook(cold=rows, hot=[["t", "U"], [1, 2]])
    assert read(twice, sheet="hot").lines == [2]
    with pytest.raises(TableError, match="sheets 'cold', 'hot'; name one"):
        read(twice)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(TableError, match="pip install"):
        read(twice)


def test_a_column_keeps_its_name_above_a_row_of_unknown_units(read):
    found = read("Uhrzeit;t;U\nhh:mm;min;ppm\n09:10;10;0,5\n09:14;14;n.a.\n09:18;18;0,7\n")
    assert (found.names, found.skipped) == (["t", "U"], {"no value under 'U'": [4]})
