"""A table neither stops early in silence, nor runs on into the next one."""

import pytest

import agps
from agps_subprocess import SubprocessEvaluator
from agps_subprocess.outputs import Output

ROWS = "n u\n1 5\n2 6\n"
TIMES = "#Time      v(b)\n 0.        5.\n 40.E-9    6.\n"


def read(folder, text, **how):
    (folder / "out").write_text(text, "utf-8")
    return Output("out", **{"column": 2} | how).read(folder, unfinished="until" in how).tolist()


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("#Time v\n 0. 0.\n 40.n 0.1035\n 80.n 0.2\n", "'40.n 0.1035' in line [34].*no suffix"),
        (ROWS + "3k 7m\n", "3k 7m"),
        (ROWS + "\n40.n 7\n", "40.n 7"),
        (ROWS + "40.n\n", "'40.n'"),
        (ROWS + "<0.01 7\n", "<0.01 7"),
        (ROWS + "WARNING: slow\n4.5 oops\n", "4.5 oops"),
        (ROWS + "# the step was cut\n3\n", "'3'"),
        (ROWS + "\fPAGE 2\nn u\n40.n 7\n", "40.n 7"),
        ("n,u\n1,5\n2,6\n30 ms,7\n", "30 ms,7"),
        ("part u\nweb 5\nrib 6\nlug 7.5k\n", "lug 7.5k"),
        ("#Freq v\n500.m 4\n1. 5\n2. 6\n", "500.m 4"),
        ("f u\n500.m 20.m\n1. 5\n2. 6\n", "500.m 20.m"),
    ],
)
@pytest.mark.parametrize("after", [None, "RESULTS"])
def test_a_row_that_cannot_be_read_fails(tmp_path, text, shown, after):
    with pytest.raises(agps.EvaluationError, match=shown):
        read(tmp_path, "RESULTS\n" * bool(after) + text, after=after)


@pytest.mark.parametrize(
    "text",
    [
        ROWS + "\n ACME solver, run of today\n\n3 7\n",
        ROWS + "\fACME solver 2.1\n30 7\n",
        ROWS + "\nACME solver\n\n3.5 7\n",
        ROWS + "ACME solver 2.1\nn u\n3 7\n",
        "1 5\n2 6\n\nACME solver 2.1\n\n9 7\n",
        "part u\nweb 5\nrib 6\n\fACME solver, run of today\nlug 7\n",
        "# t u\n1 5\n2 6\n# ACME solver\n30 7\n",
    ],
)
def test_rows_after_an_unknown_banner_fail_until_the_user_says_what_it_is(tmp_path, text):
    with pytest.raises(agps.EvaluationError, match=r"ACME.*until.*skip"):
        read(tmp_path, text)
    assert read(tmp_path, text, until="ACME") == [5, 6]
    assert read(tmp_path, text, skip="ACME") == [5, 6, 7]
    assert read(tmp_path, f"R\n{text}R\n{text}", after="R", until="ACME", occurrence="all") == [5, 6, 5, 6]


@pytest.mark.parametrize(
    "text",
    [
        TIMES + "#Freq      vdb(b)\n 3.E+6     -9.\n",
        TIMES + "#Freq      vdb(b)\n 3.Meg     -9.\n",
        TIMES + "\n#Freq      vdb(b)\n#Hz        dB\n 3.E+6     -9.\n",
        TIMES + "#Time      v(a)\n 80.E-9    -9.\n",
        TIMES + "#Freq      vdb(b)    vp(b)\n 3.E+6     -9.       1.\n",
        "% t,u\n1,5\n2,6\n% f,gain\n100,7\n",
        ROWS + "\nFORCES\nelem f\n101 7\n",
        ROWS + "\fFORCES\nn f\n3 7\n",
        ROWS + "\nthe second load case\n1 7\n",
        ROWS + "Total 11\ndone\n",
        ROWS + "2026-01-05 12:00:01\n",
        "10Hz 20Hz\n1 5\n2 6\n",
        "n u\n1 5\n# slow step\n2 6\n",
        "# n u\n1 5\n# the step was cut\n2 6\n",
        "part u\nweb 5\nrib 6\n\nthe run has ended\nelapsed 3.2\n",
    ],
)
def test_a_table_ends_where_it_should(tmp_path, text):
    assert read(tmp_path, text) == [5, 6]


def test_until_and_skip_need_a_table():
    with pytest.raises(agps.ProblemError, match="until belongs to a table"):
        SubprocessEvaluator(["cat"], outputs={"u": {"marker": "u", "until": "end"}})
