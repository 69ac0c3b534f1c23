"""Measured data as people save it: read right, or refused with the fix."""

import csv
import io
import os
import pickle
import random
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pytest

from agps.tables import Dialect, TableError
from agps.tables.read import read_table

NAMES = ["t [s]", "U [µV]", "Kraft €"]
GAPS = ["", "#N/A", "NaN", "n/a", "-", "#DIV/0!", "#NV"]
TITLES = [["Test 3, hall B"], [], ["Operator", "Zoë"], ["Gain", "2"], ["# exported 2024-01-31 12:00"]]


@pytest.fixture
def read(tmp_path):
    def call(text, *columns, encoding="utf-8", texts=(), optional=(), sheet=None, **options):
        (tmp_path / "data").write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        stated = encoding if isinstance(text, bytes) and encoding != "utf-8" else None
        table = read_table(tmp_path / "data", sheet=sheet, dialect=Dialect(**options, encoding=stated))
        found = table.select(columns or ["t", "U"], texts=texts, optional=optional)
        return found._replace(lines=list(found.lines))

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
        "my results\n# t U\ns V\n1 2.5\n3 4\n",
        "Operator Zoe\nRun 7 of 9\nGain 2\n# t U\n1 2.5\n3 4\n",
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
        ("Rate;10.5\npart;U\nweb;1,234\nrib;2,345\n", None, [1.234, 2.345]),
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


@pytest.mark.parametrize(
    ("text", "columns", "doubt", "options", "values"),
    [
        ("t;U\n1;999\n2;12.345\n", ["U"], "give decimal", {"decimal": ","}, [999, 12345]),
        ("t;U\n1;999\n2;12.345\n", ["U"], "give decimal", {"decimal": "."}, [999, 12.345]),
        ("1,5\n2,5\n", [1], 'decimal = "," for one', {"decimal": ","}, [1.5, 2.5]),
        ("1,5\n2,5\n", [1], 'decimal = "." for two', {"decimal": "."}, [1, 2]),
        ("1,05,2\n2,10,3\n", [2], 'give decimal = "."', {"decimal": "."}, [5, 10]),
        ("t,U\n1,ERR\n2,4\n3,no value\n4,5\n", ["U"], "give missing = 'ERR'", {"missing": ["ERR", "no value"]}, [4, 5]),
        ("t:U\n1:2\n3:4\n", ["U"], "holds no numbers", {"separator": ":"}, [2, 4]),
        ("t,U\n9,9\ns,V\n1,2\n3,4\n", [2], "line 3.*no number", {"header": 3}, [2, 4]),
        ("t,温度\n1,2\n".encode("shift_jis"), ["温度"], "no column", {"encoding": "shift_jis"}, [2]),
    ],
)
def test_an_option_settles_what_is_refused(read, text, columns, doubt, options, values):
    with pytest.raises(TableError, match=doubt):
        read(text, *columns)
    assert read(text, *columns, **options).columns[0].tolist() == values


def test_what_was_detected_reads_the_same_when_it_is_stated(read):
    found = read(text := "Test 3\nt;U\ns;V\n1;2,5\n3;4\n")
    assert str(found.dialect) == 'separator = ";", decimal = ",", header = 2, encoding = "utf-8"'
    assert read(text, separator=";", decimal=",", header=2).columns[1].tolist() == [2.5, 4]
    with pytest.raises(TableError, match="nothing in line 9; mend header = 9"):
        read(text, header=9)


@pytest.mark.parametrize(
    "options",
    [
        *({"separator": each} for each in ("", ";;", "1", 5)),
        *({"header": each} for each in (0, True, 1.5, "2")),
        *({"missing": each} for each in (True, [[1]], {}, float("nan"))),
        *({"encoding": each} for each in ("utf-9", "hex", 8)),
        {"decimal": ";"},
    ],
)
def test_a_bad_option_names_the_fix(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} is .*; give "):
        Dialect(**options)


def test_a_dialect_is_a_value():
    dialect = Dialect("\t", header=False, missing=[-9999, "ERR"])
    assert {pickle.loads(pickle.dumps(dialect))} == {Dialect("\t", None, False, (-9999, "ERR"))}
    assert str(dialect) == 'separator = "\\t", header = false, missing = [-9999, "ERR"]'


@pytest.mark.parametrize("mark", ["-9999", "-999.25", "-999.000"])
def test_a_customary_mark_of_a_missing_reading_is_pointed_out(read, mark):
    text = f"t,U\n1,20.5\n2,{mark}\n3,21.5\n"
    assert f"give missing = {float(mark):g}" in read(text).cautions[0]
    found = read(text, missing=float(mark))
    assert (found.columns[1].tolist(), found.skipped, found.cautions) == ([20.5, 21.5], {"no value under 'U'": [3]}, [])
    assert not read(f"t,U\n1,-12000\n2,{mark}\n3,21.5\n").cautions


def test_the_headers_of_pandas_and_r(read):
    found = read(text := "0,1\n0.0,80.25\n0.5,61.75\n", 1, 2)
    assert (found.lines, found.skipped) == ([2, 3], {"taken for the header": [1]})
    assert read(text, 1, 2, header=False).lines == [1, 2, 3]
    assert read(",0,1\n0,1.0,11.0\n1,2.0,14.0\n", 3).columns[0].tolist() == [11, 14]
    assert "header = 1 for a header" in read("0,1\n0.5,0.61\n1.5,0.22\n", 1, 2).cautions[0]
    assert read("0;1\n1;2\n2;4\n", 2).columns[0].tolist() == [1, 2, 4]
    rows = '"t"\t"U"\t"flag"\n"1"\t0.5\t3.5\t"ok"\n"2"\t1\t5\t"ok"\n'
    assert np.array(read(rows).columns).tolist() == [[0.5, 1], [3.5, 5]]
    assert "row names" in read(rows.replace('"', "")).cautions[0]


def test_labview_rows_that_begin_with_a_tab(read):
    settings = "Channels\t2\t\t\nSamples\t2\t2\t\nUnit\tNewtons\tVolts\t\nX0\t0.0E+0\t0.0E+0\t\n***End***\t\t\t\n"
    found = read(settings + "X_Value\tForce\tVoltage\tComment\n\t1.5\t0.25\n\t2.5\t0.25\n", "Force")
    assert (found.columns[0].tolist(), found.note) == ([1.5, 2.5], None)


@pytest.mark.parametrize("text", ["U v w\n5 1 1\n6 1 1\n2 WARNINGS 9999\n", "U\n5\n6\n2 rows\n"])
def test_a_footer_is_no_row(read, text):
    found = read(text, "U")
    assert (found.columns[0].tolist(), found.skipped) == ([5, 6], {"a note or total below the table": [4]})


@pytest.mark.parametrize("saved", [b"<v/>", b"<v>0</v>"])
def test_formulas_that_were_never_calculated(read, saved):
    packed = io.BytesIO()
    book = workbook(data=[["t", "raw", "U"], [1, 5, "=B2/10"], [2, 6, "=B3/10"]])
    with zipfile.ZipFile(io.BytesIO(book)) as source, zipfile.ZipFile(packed, "w") as target:
        for part in source.namelist():
            target.writestr(part, re.sub(rb"</f><v(?: ?/>|></v>)", b"</f>" + saved, source.read(part)))
    with pytest.raises(TableError, match="formula under 'U' in line 2 that was never calculated"):
        read(packed.getvalue())
    assert read(packed.getvalue(), "raw").columns[0].tolist() == [5, 6]


def test_a_header_over_two_columns_names_neither(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["t", "U"], [1, 2, 3], [4, 5, 6]]:
        book.active.append(row)
    book.active.merge_cells("B1:C1")
    book.save(file)
    for data in (file.getvalue(), text := "t,U,\n,before,after\n1,2,3\n4,5,6\n"):
        with pytest.raises(TableError, match=r"several columns called 'U'.*2 or 3"):
            read(data)
    assert read(text, "t", "after").columns[1].tolist() == [3, 6]


def test_a_long_file_has_limits_and_can_be_left(tmp_path):
    (path := tmp_path / "long").write_text("t,U\n" + "".join(f"{row},{row}.5\n" for row in range(50_000)))
    calls = []
    table = read_table(path, check=lambda: calls.append(1))
    calls.clear()
    assert np.array_equal(table.select(["U"]).columns[0], np.arange(50_000) + 0.5)
    assert len(calls) > 10
    with pytest.raises(TableError, match="has 50,001 lines, but at most 100 rows"):
        read_table(path, most=100)
    os.truncate(path, 2**28 + 1)
    with pytest.raises(TableError, match="larger than 256 MiB"):
        read_table(path)
