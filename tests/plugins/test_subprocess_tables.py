"""Arrays: tables, repeated markers and JSON lists. Each `check_` takes one random case."""

import random

import numpy as np
import pandas as pd
import pytest

import agps
from agps_subprocess import scanning
from agps_subprocess.outputs import Output

CALCULIX = """
 displacements (vx,vy,vz) for set TIP and time  0.1000000E+01

        17 -1.500000E-01  2.000000E-03  0.000000E+00

 stresses (elem, integ.pnt.,sxx,syy,szz,sxy,sxz,syz) for set LEG and time  0.1000000E+01

         1   1  1.500000E+01 -2.000000E+00  0.000000E+00  1.000000E+00  0.000000E+00  0.000000E+00 _shell_0000000001
         1   2 -2.500000E+01 -3.000000E+00  0.000000E+00  1.000000E+00  0.000000E+00  0.000000E+00 _shell_0000000001

 stresses (elem, integ.pnt.,sxx,syy,szz,sxy,sxz,syz) for set ARM and time  0.1000000E+01

         2   1  3.500000E+01 -4.000000E+00  0.000000E+00  1.000000E+00  0.000000E+00  0.000000E+00 _shell_0000000002
"""
NEC = """
                             ---------- RADIATION PATTERNS -----------

 ---- ANGLES -----     ----- POWER GAINS -----       ---- POLARIZATION ----   ---- E(THETA) ----    ----- E(PHI) ------
  THETA      PHI       VERTC    HORIZ    TOTAL       AXIAL      TILT  SENSE   MAGNITUDE    PHASE    MAGNITUDE     PHASE
 DEGREES   DEGREES        DB       DB       DB       RATIO   DEGREES            VOLTS/M   DEGREES     VOLTS/M   DEGREES
   90.00      0.00   -999.99     9.31     9.31      0.0000     90.00 LINEAR  0.0000E+00      0.00  2.7143E+00     -9.88



  DATA CARD No:   4 EN   0     0     0     0  0.00000E+00  0.00000E+00  0.00000E+00  0.00000E+00  0.00000E+00
"""
PAGED = "SOLVER  PAGE {0}\nSTRESSES\n  elem  sxx\n  ----  ---\n     {1}  {1}.5\n     {2}  {2}.5\n"
PAGES = PAGED.format(1, 1, 2) + "\f" + PAGED.format(2, 3, 4)


@pytest.fixture
def read(tmp_path):
    def read(text, unfinished=False, **how):
        (tmp_path / "out").write_text(text, "utf-8")
        values = Output("out", **how).read(tmp_path, unfinished)
        assert (values.dtype, values.ndim) == (np.float64, 1)
        return values.tolist()

    return read


@pytest.mark.parametrize(
    ("text", "how", "values"),
    [
        (CALCULIX, {"after": "stresses", "column": "sxx"}, [35]),
        (CALCULIX, {"after": "for set LEG", "column": "syy"}, [-2, -3]),
        (CALCULIX, {"after": "stresses", "column": 3, "occurrence": "first"}, [15, -25]),
        (CALCULIX, {"after": "stresses", "column": "sxx", "occurrence": "all"}, [15, -25, 35]),
        (CALCULIX, {"after": "displacements", "column": "vx"}, [-0.15]),
        (NEC, {"after": "RADIATION PATTERNS", "column": "TOTAL"}, [9.31]),
        (NEC, {"after": "RADIATION PATTERNS", "column": 11}, [2.7143]),
        (PAGES, {"after": "STRESSES", "column": "sxx"}, [1.5, 2.5, 3.5, 4.5]),
        (PAGES, {"after": "elem", "column": 2, "occurrence": "all"}, [1.5, 2.5, 3.5, 4.5]),
        (PAGES + "\f" + PAGED.format(3, 1, 7), {"after": "STRESSES", "column": "sxx"}, [1.5, 7.5]),
        ("step 1\nn u\n1 5\n2 6\nstep 2\nn u\n1 7\n2 8\n", {"after": "step 1", "column": "u"}, [5, 6]),
        ("step 1\nn u\n1 5\n2 6\nstep 10\nn u\n3 7\n", {"after": "step 1", "column": "u"}, [5, 6]),
        ("R\nStep 1\nTime = 0.5\n1 5\n2 6\nelapsed 3.2\n", {"after": "R", "column": 2}, [5, 6]),
        ("n u\n1 5\nWARNING: slow\n2 6\n\n3 7\n---\n   18\n", {"column": "u"}, [5, 6, 7]),
        ("part,mass\nweb,1.5\ntop flange,2\nTotal,3.5\n", {"column": 2}, [1.5, 2]),
        ("part mass\nweb 1.5\n6061 2\n\ntime = 4\n", {"column": "mass"}, [1.5, 2]),
        ("rate,100\nsamples,2\n\ntime,U [V]\n0,1.5\n1,2", {"column": "U"}, [1.5, 2]),
        ("# t (s) U (V)\n0 1.5\n1 2\n", {"column": "U (V)"}, [1.5, 2]),
        ('t;"U\n[V]";note\n0;1.234,5;"a;\nb"\n1;2.000;\n;;\n', {"column": "U [V]"}, [1234.5, 2000]),
        ('t,cost\n0,"1,234.50"\n1,950.25\n', {"column": "cost"}, [1234.5, 950.25]),
        ("n,u,note\n1,5,\n2,6,\n", {"column": "u"}, [5, 6]),
        ("strain t\n1 s\n0.5 2\n1.5 3\n", {"column": "strain"}, [0.5, 1.5]),
        ("R\n1 5\n2 6\n\fSOLVER  PAGE 2\n3 7\n", {"after": "R", "column": 2}, [5, 6, 7]),
        ("1.25\n2.75\n3.25\n4.5", {"column": 1}, [1.25, 2.75, 3.25, 4.5]),
        ("u\n1,5\n2,25\n", {"column": "u"}, [1.5, 2.25]),
        ("1  1,5\n2  2,25\n", {"column": 2}, [1.5, 2.25]),
        ("1,10\n2,20\n", {"column": 2}, [10, 20]),
        ('"x" "y"\n"1" 0.5 7\n"2" 0.6 8\n', {"column": "x"}, [0.5, 0.6]),
        ("| n | u |\n|---|--:|\n| 1 | 5 |\n| 2 | 6 |\n", {"column": "u"}, [5, 6]),
        ("n\t\tu\n1\t\t5\n2\t\t6\n", {"column": 2}, [5, 6]),
        ("Index   time   v(out)\n0\t0.0\t1.5\t\n1\t0.1\t2.5\t\n", {"column": "v(out)"}, [1.5, 2.5]),
        (" 0.1E 01-0.25-104 3.\n 0.2D+01 0.5Q-01 4.\n", {"column": 2}, [-0.25e-104, 0.05]),
        ("1234.5671234.567\n   1.000   2.000\n   3.000-123.000\n", {"column": 2}, [1234.567, 2, -123]),
        ("   1.000********   3.000\n   1.000   2.000   4.000\n", {"column": 3}, [3, 4]),
        (",0,1\n0,0.5,7.0\n1,0.6,8.0\n", {"column": 3}, [7, 8]),
        ("u:\n1.5\n\x1b[1m2.5\x1b[0m\ndone\n", {"after": "u:"}, [1.5, 2.5]),
        ("r = 1\nxr = 9\nr = 2.5D-1 s\n", {"marker": "r =", "occurrence": "all"}, [1, 0.25]),
        ("r = 1\n", {"regex": r"r = (\S+)", "occurrence": "all"}, [1]),
        ('{"a": {"u": [1, 2.5]}}', {"json_key": "a.u"}, [1, 2.5]),
        ("[1,\n 2.5]\n", {}, [1, 2.5]),
    ],
)
def test_reading_an_array(read, text, how, values):
    assert read(text, **how) == values


@pytest.mark.parametrize(
    ("text", "how", "message"),
    [
        ("n u v\n1 5 1\n2 6\n3 7 1\n", {"column": "u"}, "'2 6' in line 3, with 2 cells where the rows above have 3"),
        ("n u v\n1 5\n2 6 1\n3 7 1\n", {"column": "u"}, "'1 5'"),
        ("n,u,v\n1,5,1\n2,6", {"column": "u"}, "ragged or cut off"),
        ("1 1.500E+01\n2 2.500E+01\n3 3.5", {"column": 2}, "'3 3.5' in line 3, and no more"),
        ("1 1.512\n2 2.251\n3 2.253\n4 3.1", {"column": 1}, "cut off"),
        ("1 5\n2 *****\n3 7\n", {"column": 2}, r"'\*+' is no number"),
        ("n,u\n1,\n2,6\n", {"column": "u"}, "'1,'"),
        ("n,u\n1,5\n2,\n", {"column": "u"}, "'2,'"),
        ("part,u\nweb,\nrib,6\nlug,7\n", {"column": "u"}, "'web,'"),
        ("n u\n1 5\n2 6\n3 did not converge\n", {"column": "u"}, "did not converge"),
        ("n u\n1 5\n2 6\ncutting the step\n3 7\n", {"column": "u"}, "in the middle of the table"),
        ("n u\n1 5\n.. ...\n9 7\n", {"column": "u"}, "left out"),
        ("n;u\n1;1.5\n2;2,5\n", {"column": "u"}, "both decimal points and commas"),
        ("n\tu\n1\t1,234\n2\t2,500\n", {"column": "u"}, "decimals or thousands"),
        ("1,5\n2,5\n", {"column": 1}, "one number or two"),
        ("n,u\n1,2,5\n2,3,5\n", {"column": 2}, "more cells than its header"),
        ("1234.5671234.567 5.0\n1234.5671234.567 6.0\n", {"column": 2}, "cannot be parted"),
        ("rate,100\nsamples,2\n0,1.5\n1,2\nx\n", {"column": 2}, "may begin the table|first row"),
        ("n sxx\n1 5\n2 6\n", {"column": "sxy"}, "did you mean 'sxx'"),
        ("A\nn u\n1 5\n2 6\nB\nn v\n1 7\n", {"after": "A", "column": "v"}, "no column 'v'"),
        (NEC, {"after": "RADIATION", "column": "PHASE"}, "several columns called 'PHASE'.* 10 or 12"),
        ("1 5\n", {"column": 3}, "no column 3"),
        ("R\n1 5\n", {"after": "R"}, "give the column"),
        ("R\nn u\n", {"after": "R", "column": 1}, "no row of numbers"),
        ("done\n", {"after": "R", "column": 1}, "has no 'R'; it ends with 'done'"),
        ("1 5\n2 6\n", {"column": 2, "unfinished": True}, "breaks off"),
        ("r = 1\nr = ***\nr = 2\n", {"marker": "r =", "occurrence": "all"}, r"r = \*\*\*"),
        ("r = 900 mW\nr = 1.2 W\n", {"marker": "r =", "occurrence": "all"}, "from mW to W"),
        ("r = 1\nr = -2\nr = 3\n", {"regex": r"r = (\d+)", "occurrence": "all"}, "'r = -2', which the regex passes"),
        ('{"u": [1, null]}', {"json_key": "u"}, "None in the list"),
        ('{"u": [[1], [2]]}', {"json_key": "u"}, "not a number"),
    ],
)
def test_what_could_be_misread_fails_and_is_shown(read, text, how, message):
    with pytest.raises(agps.EvaluationError, match=message):
        read(text, **how)


@pytest.mark.parametrize(
    ("text", "how"),
    [
        ("1\n2\n3\n", {"column": 1}),
        ("r 1\nr 2\nr 3\n", {"marker": "r", "occurrence": "all"}),
        ("r 1\nr 2\nr 3\n", {"regex": r"r (\S+)", "occurrence": "all"}),
        ("[1, 2, 3]", {}),
    ],
)
def test_more_numbers_than_there_is_room_for(tmp_path, text, how):
    (tmp_path / "out").write_text(text)
    assert len(Output("out", **how).find(tmp_path, False, most=3).value) == 3
    with pytest.raises(agps.EvaluationError, match="over 2,000,000 numbers"):
        Output("out", **how).find(tmp_path, False, most=2)


def test_a_header_whose_unit_touches_it_is_suggested(read):
    with pytest.raises(agps.EvaluationError, match=r"did you mean 'time\(min\)'\?"):
        read("time(min)   conc(mg/L)\n     0.00          1.5\n     0.50          2.5\n", column="time")


def test_a_table_across_many_blocks_of_a_long_log(tmp_path):
    rows = "".join(f"{row:8d}{row / 8:14.3f}\n" for row in range(40_000))
    (tmp_path / "out").write_text("RESULTS\n1 2\n" + "-\n" * scanning.BLOCK + "RESULTS\n" + rows)
    finding = Output("out", after="RESULTS", column=2).find(tmp_path, False)
    assert np.array_equal(finding.value, np.arange(40_000) / 8)
    assert finding.line == scanning.BLOCK + 4


def any_table(draw):
    """The lines above the rows, the rows, the names, and the value that each cell stands for."""
    names = ["node", *draw.sample(["sxx", "v(out)", "max stress", "U [V]", "größe", "t2"], draw.randint(1, 4))]
    count, style = draw.randint(2, 12), draw.choice(["fortran", "c", "pandas", "spreadsheet"])
    data = [[draw.uniform(-9.9, 9.9) * 10.0 ** draw.randint(-2, 2) for _ in names[1:]] for _ in range(count)]
    if style == "pandas":
        frame = pd.DataFrame(np.round(data, 4), columns=names[1:]).rename_axis(draw.choice([None, "node"]))
        how = draw.choice([frame.to_string, frame.to_csv, lambda: frame.to_csv(sep=";", decimal=",")])
        lines = how().rstrip().split("\n")
        return lines[:-count], lines[-count:], names, frame.to_numpy().tolist()
    if style == "fortran":
        width, spec = draw.choice([(12, ".5E"), (13, ".6E"), (8, ".3f"), (15, ".7E")])
        names = [name[: width - 2].strip() for name in names]
        texts = [[format(value, spec) for value in row] for row in data]
        letter = draw.choice("ED")
        join = lambda cells: f"{cells[0]:>6}" + "".join(f"{cell:>{width}}" for cell in cells[1:])  # noqa: E731
        rows = [join([str(n + 1), *row]).replace("E", letter) for n, row in enumerate(texts)]
    else:
        spec = draw.choice(["g", ".17g", ".2f", "e", "+.4f"])
        texts = [[format(value, spec) for value in row] for row in data]
        separator = draw.choice([";", "\t", ","] if style == "spreadsheet" else ["  ", "\t", ", ", ",", " | "])
        quote = draw.choice(["", '"']) * (style == "spreadsheet")
        mark = "," if style == "spreadsheet" and (quote or separator != ",") else "."
        join = lambda cells: separator.join(f"{quote}{cell}{quote}" for cell in cells)  # noqa: E731
        rows = [join([n + 1, *(text.replace(".", mark) for text in row)]) for n, row in enumerate(texts)]
    above = [join(names), *[join(["-", *["[mm]"] * (len(names) - 1)])] * draw.randrange(2)]
    above += draw.choice([[], [""], ["-" * 30], ["=" * len(rows[0])], ["*" * 72]])
    return above, rows, names, [[float(text) for text in row] for row in texts]


def listing(draw, above, rows):
    title = [draw.choice(["RESULTS", " *** RESULTS of step 2 ***", "RESULTS at time = 0.5"])]
    title += draw.choice([[], [""], ["load case 3, dead weight", ""]])
    text = [*draw.choice([[], ["reading 12 nodes", "RESULTS", "1 2 3", "4 5 6", ""]]), *title, *above]
    for place, row in enumerate(rows):
        if place > 1 and draw.random() < 0.1:
            text += [*draw.choice([[], [""], ["\f"], [f"\fSOLVER 2.1   PAGE {place}", ""], ["\f", *title]]), *above]
        text.append(row)
    return text


def outcome(folder, lines, draw, column):
    newline = draw.choice(["\n", "\r\n"])
    (folder / "log").write_bytes((newline.join(lines) + newline).encode(draw.choice(["utf-8", "utf-16", "latin-1"])))
    return Output("log", after="RESULTS", column=column).read(folder).tolist()


def check_a_table(draw, folder):
    above, rows, names, values = any_table(draw)
    ending = draw.choice([[], ["done in 3.2 s"], ["", "FORCES", "n f", "1 2"], ["-" * 30, "maximum = 4.5"]])
    lines, place = [*listing(draw, above, rows), *ending], draw.randrange(1, len(names))
    try:
        got = outcome(folder, lines, draw, draw.choice([place + 1, names[place]]))
    except agps.EvaluationError as error:
        got = str(error)
    assert got == [row[place - 1] for row in values] or "thousands" in got, (place, got, lines)


def check_a_broken_table(draw, folder):
    """A row has lost its end, or has another cell."""
    above, rows, names, values = any_table(draw)
    broken, place = draw.randrange(len(rows)), draw.randrange(1, len(names))
    row = rows[broken]
    seams = [at for at in range(1, len(row)) if row[at] in " \t;|" and row[at - 1] not in " ,|"]
    rows[broken] = row[: draw.choice(seams)] if seams and draw.random() < 0.7 else row + " 7.5"
    lines = listing(draw, above, rows)
    try:
        got = outcome(folder, lines, draw, draw.choice([place + 1, names[place]]))
    except agps.EvaluationError:
        return
    assert got == [row[place - 1] for row in values], (place, got, lines)


def check_any_text(draw, folder):
    """It is read or refused, and never crashes."""
    pieces = [*'\n\n\n\n   \t,,;|"-.*#\f(1', "1.5", "2", "E+01", "u", "RESULTS\n", "nan", "...", "total"]
    pieces += ["page 2", "****"]
    lines = ["RESULTS", "".join(draw.choices(pieces, k=draw.randrange(25)))]
    try:
        assert outcome(folder, lines, draw, draw.choice([1, 2, "u", None]))
    except agps.EvaluationError:
        return


CHECKS = {check_a_table: 400, check_a_broken_table: 300, check_any_text: 1000}


@pytest.mark.parametrize(("check", "count"), CHECKS.items())
def test_random_cases(check, count, tmp_path):
    for seed in range(count):
        check(random.Random(seed), tmp_path)
