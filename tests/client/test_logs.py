from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dynpbdw_client._logs import LogError
from tests.client.logs import read_whole

NAN = np.nan
WIDE = "time,g1,g2\n0.0,1.25,-0.5\n0.5,1234.5,0.125\n"
LONG = "time,sensor,field,value,x\n0,Süd,q,1.5,-1\n0,Nord,q,2.5,3\n0,Süd,p,3.5,-1\n1,Nord,p,4.5,4\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "log.csv"

    def read(content, fields=("u",), start_time=None, sensors=(), **choices):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        flags = [word for text in sensors for word in ("--sensors", text)]
        flags += [f"--{key.replace('_', '-')}={value}" for key, value in choices.items() if value is not None]
        log = read_whole(path, *flags, fields=fields, start_time=start_time)
        read.notes = log.notes
        return log

    return read


SAVED = {
    "clean": WIDE,
    "bom": WIDE.encode("utf-8-sig"),
    "utf-16 with tabs": WIDE.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": WIDE.encode("utf-16-be"),
    "code page": ("Höhe über Null\n" + WIDE).encode("cp1252"),
    "two-byte code page": ("水位表\n" + WIDE).encode("cp932"),
    "crlf": WIDE.replace("\n", "\r\n"),
    "cr": WIDE.replace("\n", "\r"),
    "decimal commas": WIDE.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'time,g1,g2\n"0,0","1,25","-0,5"\n"0,5","1234,5","0,125"',
    "a mark for each column": "time;g1;g2\n0;1.25;-0,5\n0,5;1234.5;0,125",
    "thousands commas": WIDE.replace("1234.5", '"1,234.5"'),
    "thousands points": "time;g1;g2\n0;1,25;-0,5\n0,5;1.234,5;0,125",
    "thousands spaces": "time;g1;g2\n0;1,25;-0,5\n0,5;1\u00a0234,5;0,125",
    "whitespace": "time (s)  g1 (m)  g2 (m)\n  0.0   1.25 -0.5\n  0.5 1234.5  0.125\n",
    "whitespace and decimal commas": WIDE.replace(",", " ").replace(".", ","),
    "bars": WIDE.replace(",", " | "),
    "tabs after commas": WIDE.replace(",", ",\t"),
    "sep line": "sep=:\n" + WIDE.replace(",", ":"),
    "no header": WIDE.partition("\n")[2],
    "title and no header": "Run 7\n" + WIDE.partition("\n")[2],
    "comment as header": "# g2 g1 in time, 2 gauges\n# time g2 g1\n0 -0.5 1.25\n0.5 0.125 1234.5\n",
    "title": "Flume report,,\n,,\n" + WIDE,
    "export details": 'Date,2026-01-31\nTime,12:00\nRate,20\n# a 5" pipe\n' + WIDE,
    "units": WIDE.replace("g2\n", "g2\ns,m,m\n"),
    "unknown time name and units": WIDE.replace("time", "Temps").replace("g2\n", "g2\ns,m,m\n"),
    "letter case": WIDE.upper(),
    "reversed columns": "g2,g1,time\n-0.5,1.25,0\n0.125,1234.5,0.5\n",
    "newest first": "time,g1,g2\n0.5,1234.5,0.125\n0.0,1.25,-0.5\n",
    "empty rows": WIDE.replace("\n", ",\n \n,,\n"),
    "restarted logger": WIDE.replace("\n0.5", "\ntime,g1,g2\n0.5"),
    "repeated row": WIDE + "0.5,1234.5,0.125\n",
    "remarks": 'time,g1,g2,note\n0,1.25,-0.5,"calm; dry,\nwarm"\n0.5,1234.5,0.125\n',
    "index column": ",time,g1,g2\n0,0,1.25,-0.5\n1,0.5,1234.5,0.125\n",
    "typography": WIDE.replace("-", "\u2212").replace("1.25", "\uff11\uff0e\uff12\uff15"),
    "exponents": WIDE.replace("1.25", "+.125E+01").replace("1234.5", "1.2345D3"),
    "fence": f"```csv\n{WIDE}```\n",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_wide_log_however_it_was_saved(read, content):
    log = read(content)
    assert (log.times, log.clock, log.positions) == ([0, 0.5], False, None)
    assert log.values.tolist() == [[[1.25, -0.5]], [[1234.5, 0.125]]]


@pytest.mark.parametrize(
    "content",
    [
        LONG,
        LONG.partition("\n")[2],
        LONG.encode("cp1252"),
        LONG.replace("sensor", "id"),
        LONG.replace(",", " "),
        LONG.replace("Süd,p", " SU\u0308D\0,P"),
        LONG.replace("Süd,p", "\x1b[31mSüd\x1b[0m,p"),
        LONG.replace("time,sensor,field,value,x", "T (s),Station,Variable,Reading,Position [m]"),
        "time,sensor,field,value,x\n0,a,q,1.5,-1\n0,a,p,3.5,\n1,b,p,4.5,4\n0,b,q,2.5,3\n",
        "time,sensor,x,p,q\n0,a,-1,3.5,1.5\n0,b,3,,2.5\n1,b,4,4.5,NA\n",
    ],
)
def test_a_long_log_however_it_was_saved(read, content):
    log = read(content, ("q", "p"))
    assert log.times == [0, 1]
    assert_array_equal(log.values, [[[1.5, 2.5], [3.5, NAN]], [[NAN, NAN], [NAN, 4.5]]])
    assert log.positions.tolist() == [[[-1], [3]], [[-1], [4]]]


@pytest.mark.parametrize("missing", ["", "NA", "n/a", "#N/A", "NaN", "null", "-"])
def test_missing_readings(read, missing):
    assert_array_equal(read(WIDE.replace("1.25", missing)).values[0], [[NAN, -0.5]])


@pytest.mark.parametrize(
    ("header", "sensors"),
    [
        ("q1,q2,p1,p2", []),
        ("Q[1],q[2],p[1],P[2]", []),
        ("q_west (m),q_east (m),West.p,east.p", []),
        ("q_west,q_east,p_west,p_east", ["WEST,east"]),
        ("a,b,c,d", ["q=a,b", "p=c,d"]),
    ],
)
def test_a_wide_log_of_two_fields(read, header, sensors):
    assert read(f"t,{header}\n0,1,2,3,4", ("q", "p"), sensors=sensors).values.tolist() == [[[1, 2], [3, 4]]]


def test_fields_that_resemble_each_other(read):
    log = read("time,u_x_1,U_1,u_1,t_1\n0,1,2,3,4", ("u", "U", "u_x", "T"))
    assert log.values.tolist() == [[[3], [2], [1], [4]]]


def test_choosing_sensors_orders_them_and_skips_the_others(read):
    assert read("time,a,b,c\n0,1,#REF!,3\n1,4,5,6", sensors=["C,a"]).values.tolist() == [[[3, 1]], [[6, 4]]]
    assert read("0,1,2,3", sensors=["4,2"]).values.tolist() == [[[3, 1]]]
    log = read(LONG + "1,Nord,battery,12,4\n", ("q", "p"), sensors=["q=nord,süd"])
    assert_array_equal(log.values, [[[2.5, 1.5], [NAN, NAN]]])


def test_numbered_sensors_go_by_number_and_others_by_column(read):
    rows = "".join(f"0,s{number},{number}\n" for number in (10, *range(1, 10)))
    assert read("time,sensor,value\n" + rows).values.tolist() == [[[*range(1, 11)]]]
    assert read("time,sn47,sn12\n0,1,2").sensors == ["sn47", "sn12"]


def test_a_held_position_and_a_dropped_column_are_noted(read):
    log = read("time,sensor,value,x,y,battery\n0,a,1,2,3,12\n1,a,1,,,12\n")
    assert log.positions.tolist() == [[[2, 3]], [[2, 3]]]
    assert read.notes == [
        "column battery is left out",
        "sensor a keeps its last position at 1 time(s), first at line 3",
    ]


@pytest.mark.parametrize(
    ("written", "dates"),
    [
        *(
            (text, None)
            for text in (
                "2026-01-31T15:04:05",
                "2026/1/31 15:04:05",
                "31.01.2026 15:04:05,0",
                "31/01/2026 15:04:05",
                "1/31/2026 3:04:05 PM",
                "31 Jan 2026 15:04:05",
                "31-JAN-26 15:04:05",
                "January 31, 2026 15:04:05",
                "20260131150405",
                "20260131T150405",
            )
        ),
        ("31/01/26 15:04:05", "day-first"),
        ("46053.6278356481", "spreadsheet"),
    ],
)
def test_spellings_of_a_date(read, written, dates):
    log = read(f"time;a\n{written};1.5", dates=dates)
    assert (log.times, log.clock) == (["2026-01-31T15:04:05"], True)


@pytest.mark.parametrize(
    "content",
    [
        "Date,Time,a\n2026-01-31,15:04:05,1.5",
        "2026-01-31,15:04:05,1.5",
        "date time a\n2026-01-31 15:04:05 1.5",
        "time a\n2026-01-31 15:04:05 1.5",
    ],
)
def test_a_date_beside_its_time_of_day(read, content):
    log = read(content)
    assert (log.times, log.values.tolist()) == (["2026-01-31T15:04:05"], [[[1.5]]])


def test_zones_order_the_hour_that_a_clock_repeats(read):
    log = read("time,a\n2026-10-25 02:30+02:00,1\n2026-10-25 02:10+0100,2\n2026-10-25 01:20 UTC,3")
    assert log.times == [
        "2026-10-25T02:30:00+02:00",
        "2026-10-25T02:10:00+01:00",
        "2026-10-25T01:20:00+00:00",
    ]


@pytest.mark.parametrize(
    ("written", "start_time", "time", "clock"),
    [
        ("1769871845.5", None, 1769871845.5, True),
        ("01:00:02.5", None, 3602.5, True),
        ("46053", 0, 46053, False),
    ],
)
def test_times_that_stay_numbers(read, written, start_time, time, clock):
    log = read(f"time,a\n{written},1", start_time=start_time)
    assert (log.times, log.clock) == ([time], clock)


def test_options_settle_what_is_ambiguous(read):
    assert read("time,a\n01/02/2026,1", dates="day-first").times == ["2026-02-01T00:00:00"]
    assert read("time,a\n01/02/2026,1", dates="month-first").times == ["2026-01-02T00:00:00"]
    assert read("time;a\n0;1.234", decimal="point").values.item() == 1.234
    assert read("time;a\n0;1.234", decimal="comma").values.item() == 1234
    assert read("time,Юг\n0,1".encode("cp1251"), encoding="cp1251").sensors == ["Юг"]
    assert read("a,when\n7,2", time_column="when").times == [2]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "holds no readings"),
        ("time,a\n", {}, "holds no readings"),
        ("time,a\n0,NA", {}, "every reading of a is missing"),
        (b"PK\x03\x04", {}, "workbook"),
        (WIDE, {"encoding": "klingon"}, "no known encoding"),
        *(
            (WIDE.replace("-0.5", text), {}, "line 2: .* is not a finite number")
            for text in ("inf", "#DIV/0!", "(0.5)", "0.5-", "about 1", "1_0", "10²")
        ),
        *(
            (content.replace("0.0", text), {}, f"line {line}: .* is not a time")
            for text in ("#DIV/0!", "NaN", "", "about 0")
            for content, line in ((WIDE, 2), (WIDE.partition("\n")[2], 1))
        ),
        (WIDE.replace("-0.5", "1e200"), {}, "line 2: '1e200' is beyond"),
        (WIDE + "Paused,1,2", {}, "line 4: 'Paused' is not a time"),
        (LONG.replace("Süd,p", "Süd.,p"), {"fields": ("q", "p")}, "may be the sensor 'Süd'"),
        (WIDE + "1.0,1", {}, "line 4 ends after 2 of 3 columns"),
        (WIDE + "1,0,1,2", {}, "line 4 has 4 cells"),
        (WIDE + "0.2,1,2\n1,1,2", {}, "line 4: '0.2' is out of order after '0.5'"),
        (WIDE + "0.5,1,2", {}, "line 4: '1' differs from 1234.5"),
        ('time,a,note\n0,1,"open\n1,2,x\n2,3,y', {}, "line 2: a quote is not closed"),
        ("time;a\n0;1.234", {}, "line 2: '1.234' .*--decimal"),
        ('time,a\n0,"1,234"', {}, "line 2: '1,234' .*--decimal"),
        ("time;a\n0;1,5\n1;2.5", {}, "line 3: '2.5' does not fit the decimal comma"),
        ("time,a\n01/02/2026,1", {}, "line 2: .*--dates day-first"),
        ("time,a\n13/02/2026,1\n02/14/2026,1", {}, "line 3: .*calendar, read day-first"),
        ("time,a\n46053.5,1", {}, "line 2: .*--dates spreadsheet"),
        ("time,a\n5,1", {"start_time": "2026-01-31"}, "line 2: .*start_time"),
        ("time,a\n2026-01-31T00:00Z,1\n2026-01-31T01:00,1", {}, "line 3: .*with and without a zone"),
        ("time,a,a\n0,1,2", {}, "columns 2 and 3 are both a"),
        ("east,west,time\n1,2,0", {}, "--sensors"),
        ("time,sensor,value\n0,west,1\n0,east,2", {}, "--sensors"),
        (WIDE, {"fields": ("q", "p")}, "column g1 .*--sensors q=COLUMN"),
        (WIDE, {"sensors": ["g3"]}, "'g3' does not name one column; choose from g1, g2"),
        (WIDE, {"sensors": ["g1,G1"]}, "twice"),
        (WIDE, {"sensors": ["q=g1,g2", "p=g1"], "fields": ("q", "p")}, "as many names"),
        ("time,buoy,value\n0,a,1\n1,b,2", {}, "--sensor-column"),
        (WIDE, {"time_column": "clock"}, "'clock' does not name one column"),
        (LONG, {"fields": ("q",)}, "line 4: 'p' is none of the fields q"),
        (
            LONG.replace("1.5,-1", "1.5,").replace("3.5,-1", "3.5,"),
            {"fields": ("q", "p")},
            "Süd has no position",
        ),
        (LONG.encode().replace("ü".encode(), b"\xfc", 1), {"fields": ("q", "p")}, "line 2: .*not UTF-8"),
    ],
)
def test_a_refusal_names_the_line_and_the_cause(read, content, options, message):
    with pytest.raises(LogError, match=message):
        read(content, **options)


@given(
    # A steady column of larger numbers is rightly taken for a clock that counts from 1970.
    readings=st.integers(1, 3).flatmap(
        lambda count: st.lists(
            st.lists(st.none() | st.floats(-1e9, 5e8), min_size=count, max_size=count), min_size=1, max_size=5
        ).filter(lambda rows: None not in rows[0])
    ),
    style=st.sampled_from(
        [(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("  ", "."), (" ", ",")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    spelling=st.sampled_from([None, "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.booleans(),
    header=st.booleans(),
    long=st.booleans(),
)
@settings(max_examples=200)
@pytest.mark.long
def test_what_is_written_is_read(read, readings, style, encoding, spelling, line_end, title, header, long):
    separator, mark = style
    moments = [datetime(2026, 1, 31, 11, 59, 58) + timedelta(seconds=index) for index in range(len(readings))]
    rows = [
        ["time", "sensor", "field", "value"] if long else ["time", "g1", "g2", "g3"][: len(readings[0]) + 1]
    ]
    for index, values in enumerate(readings):
        time = moments[index].strftime(spelling) if spelling else f"{index}{mark}5"
        cells = ["NA" if value is None else f"{value:.17e}".replace(".", mark) for value in values]
        rows += (
            [[time, f"g{at}", "u", cell] for at, cell in enumerate(cells, 1)] if long else [[time, *cells]]
        )
    lines = ["Meßreihe"] * title + [separator.join(row) for row in rows[not header :]]
    log = read(line_end.join(lines).encode(encoding))
    assert log.times == [at.isoformat() if spelling else index + 0.5 for index, at in enumerate(moments)]
    assert_array_equal(log.values[:, 0], np.array(readings, dtype=float))


@given(st.lists(st.sampled_from([*',;\t "\n\n\n#-.:/01', "time", "sensor", "value", "u", "x", "2026-01-31"])))
@settings(max_examples=300)
def test_any_text_is_read_or_refused(read, pieces):
    try:
        log = read("".join(pieces))
    except LogError:
        return
    assert log.values.shape == (len(log.times), 1, len(log.sensors))
