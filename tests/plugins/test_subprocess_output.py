"""Reading numbers and filling templates."""

import random
import struct
import tracemalloc

import pytest

import agps
from agps_subprocess import scanning
from agps_subprocess.numbers import read_number
from agps_subprocess.outputs import Output, compiled
from agps_subprocess.templates import Placeholders, Template


@pytest.fixture
def read(tmp_path):
    def read(content, unfinished=False, **how):
        (tmp_path / "out").write_bytes(content if isinstance(content, bytes) else content.encode())
        return Output("out", **how).read(tmp_path, unfinished)

    return read


@pytest.mark.parametrize("how", [{}, {"marker": "cost ="}, {"regex": r"cost = (\S+)"}])
@pytest.mark.parametrize(
    ("text", "value"),
    [("2.5D+03", 2500), (".25E-02", 0.0025), ("0.25-104", 0.25e-104), ("-1.5e+002", -150), ("−3", -3), ("+7.", 7)],
)
def test_numbers_are_read_exactly(read, how, text, value):
    assert read(f"{'cost = ' if how else ''}{text}\n", **how) == value


@pytest.mark.parametrize("how", [{}, {"marker": "cost ="}, {"regex": r"cost = ([\d*]+)"}])
@pytest.mark.parametrize(
    "text", ["********", "2,5", "2.5e", "2.5E+", "2.", "2 500", "2.500,25", "2.5.1", "2-104", "2_0"]
)
def test_what_could_be_misread_fails_and_is_shown(read, how, text):
    with pytest.raises(agps.EvaluationError) as raised:
        read(f"{'cost = ' if how else ''}{text}", **how)
    assert text in str(raised.value)


def test_a_number_at_the_very_end_counts_only_if_its_writer_had_finished(read):
    assert read("cost = 2", marker="cost") == 2
    with pytest.raises(agps.EvaluationError, match="breaks off at 'cost = 2'"):
        read("cost = 2", unfinished=True, marker="cost")


@pytest.mark.parametrize(
    ("text", "how", "value"),
    [
        ("77, 1.5\n5,250.177,9\n-77,3\n", {"marker": "77,"}, 1.5),
        ("77,1.5,4\n", {"marker": "77,"}, 1.5),
        ("cost: 1\nfuel_cost: 2\ncosts: 3\nfuel-cost 4\ncost-rate 5\n", {"marker": "cost"}, 1),
        ("cost = 1\ncost     =  2 W\n", {"marker": "cost ="}, 2),
        ("cost = 1\ncost = 2\n", {"marker": "cost =", "occurrence": "first"}, 1),
        ("v(out)[3]=-4.5\n", {"marker": "v(out)[3]"}, -4.5),
        ("used 2.5kW\n", {"regex": r"used ([\d.]+)kW"}, 2.5),
        ("f 2.5e-3\n", {"regex": r"f ([\d.]+)"}, 2.5e-3),
        ('{"a": {"b": [1, 2.5]}}', {"json_key": "a.b.1"}, 2.5),
        ("cost = 9\n\x1b[32m\x1b[1mcost\x1b[0m = 1.5\x1b[0m\n", {"marker": "cost ="}, 1.5),
        ("cost 9.0\ncost-1.5\n", {"marker": "cost"}, -1.5),
        (" ENERGY 0.90000E+01\n ENERGY-0.15000E+01\n", {"marker": "ENERGY"}, -1.5),
        ("total,1.250,3.500\n", {"marker": "total,"}, 1.25),
        ("name,value,steps\ncost,5,17\n", {"regex": "^cost,([^,]+),"}, 5),
        ("TOTALS 1.5000000E+00-2.0000000E+00\n", {"regex": "^TOTALS(.{14})"}, 1.5),
        ('solving\n{"a.b": 3}\n', {"json_key": "a.b"}, 3),
    ],
)
def test_finding_the_number(read, text, how, value):
    assert read(text, **how) == value


@pytest.mark.parametrize(
    ("text", "how", "message"),
    [
        ("cost = 1\ncost = ****\n", {"marker": "cost ="}, r"\*\*\*\*"),
        ("cost =\n5 warnings\n", {"marker": "cost ="}, "no number"),
        ("cost = 2.5k\n", {"marker": "cost ="}, "2.5k"),
        ("done\n", {"marker": "cost ="}, "has no 'cost ='; it ends with 'done'"),
        ("f -2.5\n", {"regex": r"f \D*([\d.]+)"}, "mid-number"),
        ("loss 1.5E+03 W\n", {"regex": r"([\d.]+) W"}, r"1\.5E\+03"),
        ("loss 1.5e-3 W\n", {"regex": r"(-?[\d.]+) W"}, r"1\.5e-3"),
        ("loss 0x1.8p-3 W\n", {"regex": r"(-?[\d.]+) W"}, r"0x1\.8p-3"),
        ("price 1,234.5 EUR\n", {"regex": r"([\d.]+) EUR"}, r"1,234\.5"),
        ("price 0,125 EUR\n", {"regex": r"([\d.]+) EUR"}, "0,125"),
        ("cost = 9.0\ncost = -2.0\n", {"regex": r"cost = ([\d.]+)"}, r"-2\.0', which the regex passes over"),
        ("cost = 9.0\ncost-2.0\n", {"regex": r"cost[ =]+([\d.]+)"}, "passes over"),
        ("cost = 12\u2009345.6\n", {"marker": "cost ="}, r"345\.6"),
        ("1;2\n", {}, "more than a number"),
        ('{"costs": 1}', {"json_key": "cost"}, "did you mean 'costs'"),
        ('{"cost": true}', {"json_key": "cost"}, "not a number"),
        ('{"cost": 1', {"json_key": "cost"}, "not JSON"),
    ],
)
def test_not_finding_it(read, text, how, message):
    with pytest.raises(agps.EvaluationError, match=message):
        read(text, **how)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["latin-1", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends(read, encoding, newline):
    assert read(f"Wärme °C = 2.5{newline}end{newline}".encode(encoding), marker="Wärme °C") == 2.5
    assert read(f"2.5{newline}".encode(encoding)) == 2.5


def test_a_regex_across_a_table_longer_than_a_block(read):
    start = "RESULTS\ntotal = 9.0\nRESULTS\n"
    text = start + "." * (2 * scanning.BLOCK - len(start) - len("\ntotal = 12")) + "\ntotal = 1234.5\n"
    assert read(text, regex=r"RESULTS[\s\S]*?total = (\S+)") == 1234.5


def test_an_error_that_overprints_a_counter_begins_its_line(tmp_path):
    (tmp_path / "log").write_text("step 12" + "\b" * 7 + "ERROR: diverged\n")
    assert scanning.first_line_with(scanning.TextFile(tmp_path / "log"), [compiled("", "^ERROR")]) == "ERROR: diverged"


@pytest.mark.slow
def test_a_long_log_is_read_in_bounded_memory(tmp_path):
    with (tmp_path / "log").open("w") as file:
        file.write("cost = 1\n")
        file.writelines("no line ends here " * 60_000 for _ in range(100))
        file.write(" cost = 2.5\n")
    tracemalloc.start()
    assert Output("log", marker="cost =").read(tmp_path) == 2.5
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (tmp_path / "log").unlink()
    assert peak < 5e6


def test_output_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "log").open("wb") as file:
        file.truncate(scanning.MAX_OUTPUT_BYTES + 1)
    with pytest.raises(agps.EvaluationError, match="larger than the 4 GiB"):
        Output("log", marker="cost").read(tmp_path)


@pytest.mark.parametrize("edge", [scanning.BLOCK, scanning.BLOCK - scanning.OVERLAP])
def test_the_end_of_a_block_may_fall_anywhere(read, edge):
    for shift in range(0, 32, 3):
        text = " " * (edge - shift) + "cost = 12345.678 xcost = 9\n" + " " * scanning.BLOCK
        assert read(text, marker="cost") == 12345.678


def test_any_float_in_any_style_reads_back():
    draw = random.Random(0)
    for _ in range(3000):
        [value] = struct.unpack("d", draw.randbytes(8)) if draw.random() < 0.5 else [draw.uniform(-1e4, 1e4)]
        exponent = f"{value:.17e}"
        dropped = exponent.replace("e", "") if len(exponent.partition("e")[2]) == 4 else exponent
        text = draw.choice([repr(value), exponent.upper(), exponent.replace("e", "D"), dropped])
        if value == value:
            assert read_number(text + draw.choice(["", "\n", " m/s", ", x", ";", ")"])) == (value, len(text))


def test_templates_change_no_byte_outside_placeholders(tmp_path):
    draw, values = random.Random(0), {"a": 0.1, "größe": 3, "wall height": -2e-9, "eps": "{{a}} $(x) \\1"}
    fillers = ["\r\n", "\n", "é°", "{{1,2},{3,4}}", "{a}", "\\1", "50% ", " ", "x"]
    for _ in range(300):
        encoding = draw.choice(["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-be"])
        template = expected = "* title\n"
        for name in draw.choices(list(values), k=draw.randrange(6)):
            filler = "".join(draw.choices(fillers, k=3))
            template += filler + draw.choice(["{{%s}}", "{{ %s }}"]) % name
            expected += filler + str(values[name])
        (tmp_path / "in").write_bytes(template.encode(encoding))
        loaded = Template(tmp_path / "in")
        form = Placeholders(("{{", "}}")).parse(loaded.text, values, "in")
        assert loaded.encode(form.fill(values)) == expected.encode(encoding)


def test_formats_and_other_delimiters():
    values = {"w": 0.25, "n": 3}
    assert Placeholders(("{{", "}}")).parse("{{w:8.2E}}|{{{n:03d}}}", values, "").fill(values) == "2.50E-01|{003}"
    assert Placeholders(("%", "%")).parse("5% of 10% is %w%%n%", values, "").fill(values) == "5% of 10% is 0.253"
