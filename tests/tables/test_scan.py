"""What real programs write, and the options that settle a doubt."""

import re

import numpy as np
import pytest

from agps.plugin import Dialect, TableError, scan_table

POLAR = """
     WINGS       Release 3.10

 Tabulated results for wing 2412

 1 1 Reynolds number fixed

 Mach =   0.000     Re =     1.000 e 6

   alpha    CL        CD       CDp       CM
  ------ -------- --------- --------- --------
"""
VECTORS = "1   \t(1.25e-01 5 0)\t(1 7 0)\n2   \t(1.50e-01 6 0)\t(1 8 0)\n"
NESTED = "1\t((1 5 0) (2 0 0)) ((3 0 0) (4 0 7))\n2\t((1 6 0) (2 0 0)) ((3 0 0) (4 0 8))\n"
BLOCK = "# TimeStep Number-of-rows\n# Row g\n2000 2\n1 5\n2 6\n"


def read(text, column, **options):
    return scan_table(text.split("\n"), [column], dialect=Dialect(**options)).columns[0].tolist()


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        ("# Force\n#\n# Time \t(total_x total_y total_z)\t(v_x v_y v_z)\n" + VECTORS, "total_x", [0.125, 0.15]),
        ("# Time total_x total_y total_z v_x v_y v_z\n" + VECTORS, "total.y", [5, 6]),
        ("# Time \ttotal \tviscous\n" + VECTORS, "viscous.y", [7, 8]),
        ("# CofR : (0 0 0)\n" + VECTORS, 3, [5, 6]),
        ("# Time\tforces(pressure viscous)\tmoment(pressure viscous)\n" + NESTED, "forces.pressure.y", [5, 6]),
        ("# Time forces(pressure, viscous) moment(pressure, viscous)\n" + NESTED, "moment.viscous.z", [7, 8]),
        ("t\tU\tp\n1\t(1 2 3)\t5\n2\t(1 2 3)\t6\n", 3, [5, 6]),
        ("# Step Rows\n# Row r g coord\n2000 3\n1 0.5 0.0 0.0\n2 1.0 2.5 3.0\n3 1.5 0.75 9.0\n", "g", [0, 2.5, 0.75]),
        ("n u v\n2\n1 5 0\n2 6 0\n", "u", [5, 6]),
        (BLOCK, "g", [5, 6]),
        (BLOCK, 2, [5, 6]),
        ("n u v\n1 1 5\n2 1 6\n3 1 7\n2 WARNINGS 9999\n", "v", [5, 6, 7]),
        ("n u v\n1 1 5\n2 failed 6\n3 1 7\n", "v", [5, 6, 7]),
        ("n u v\n0 1 5.50\n1 1 6.50\n2 failed 7.50\n", "v", [5.5, 6.5, 7.5]),
        ("0,1\n0.0,5.5\n0.5,6.5\n", 2, [5.5, 6.5]),
        ("u part\n195,79 rib\n118,68 web\n", 1, [195.79, 118.68]),
        ("T   t [s]\n9   5\n9   6\n", "t", [5, 6]),
        (POLAR + "   1.000   0.3500   0.00600   0.00100  -0.0500\n", 3, [0.006]),
    ],
)
def test_what_programs_write(text, column, values):
    assert read(text, column) == values


@pytest.mark.parametrize(
    ("text", "column", "fault"),
    [
        (POLAR, 5, "no row of numbers"),
        (POLAR, 1, "no row of numbers"),
        (POLAR, "CD", "no row of numbers below it, so the table is empty"),
        (BLOCK + "3000 2\n1 7\n2 8\n", "g", "announces 2 rows, but 5 follow"),
        (BLOCK.removesuffix("2 6\n"), "g", "announces 2 rows, but 1 follow"),
    ],
)
def test_what_is_no_whole_table(text, column, fault):
    with pytest.raises(TableError, match=fault):
        read(text, column)


@pytest.mark.parametrize(
    ("text", "column", "fix", "options", "values"),
    [
        ("at u\nroot 95.0\n1 25.0\n2 5.0\n", "u", "'root 95.0'.*header = 1", {"header": 1}, [95, 25, 5]),
        ("root 95.0\n1 25.0\n2 5.0\n", 2, "'root 95.0'.*header = false", {"header": False}, [95, 25, 5]),
        ("at u\n1 25.0\n2 5.0\ntip 95.0\n", "u", 'missing = "tip"', {"missing": "tip"}, [25, 5, 95]),
        ("n u v\n0 1 5\n1 1 6\n2 failed 7\n", "v", "row or a footer.*missing", {"missing": "failed"}, [5, 6, 7]),
        ("0,1\n0.25,5.5\n0.75,6.5\n", 2, "header = 1 for a header", {"header": 1}, [5.5, 6.5]),
        ("0,1\n0.25,5.5\n0.75,6.5\n", 2, "header = false for a row", {"header": False}, [1, 5.5, 6.5]),
        ("1,5\n2,5\n", 1, 'decimal = "," for one', {"decimal": ","}, [1.5, 2.5]),
        ("1,5\n2,5\n", 1, 'decimal = "." for two', {"decimal": "."}, [1, 2]),
        ("n,u\n1,2,5\n2,3,5\n", 2, 'decimal = "."', {"decimal": "."}, [2, 3]),
        ("n\tu\n1\t1,234\n2\t2,500\n", "u", "give decimal", {"decimal": ","}, [1.234, 2.5]),
        ("n\tu\n1\t1,234\n2\t2,500\n", "u", "give decimal", {"decimal": "."}, [1234, 2500]),
        ("a on\nb 2 x y\nc 3 x y\nn u\n1 5\n", 2, "give header", {"header": 4}, [5]),
        ("1,5 rib\n2,5 web\n", 1, 'decimal = "," for one', {"decimal": ","}, [1.5, 2.5]),
        ("n&u\n1&5\n2&6\n", "u", "no row", {"separator": "&"}, [5, 6]),
        ("n u\n1 ***\n2 6\n3 -99\n", "u", "no number", {"missing": ["***", -99]}, [np.nan, 6, np.nan]),
        ("n,u\n1,5\n2,\n3,7\n", "u", "no number", {"missing": ""}, [5, np.nan, 7]),
    ],
)
def test_an_option_settles_what_is_refused(text, column, fix, options, values):
    with pytest.raises(TableError, match=fix):
        read(text, column)
    np.testing.assert_array_equal(read(text, column, **options), values)


def test_the_header_is_counted_from_below_the_title():
    lines, how = ["RESULTS", "", "n;u", "1;5,5", ""], {"first_line": 40, "after": re.compile("RESULTS")}
    chosen = scan_table(lines, ["u"], **how).dialect
    assert str(chosen) == 'separator = ";", decimal = ",", header = 2'
    assert scan_table(lines, ["u"], **how, dialect=chosen).columns[0].tolist() == [5.5]
