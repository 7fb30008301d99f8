"""Logs that are no plain table, and what is taken as their time."""

import gzip
import io
import json
import shutil
import subprocess
import zipfile
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from service.offline import archives
from service.offline.logs import LogError, ReadOptions, read_log
from service.offline.words import told_apart

ROWS, EPOCH = 90, 1_750_000_000
U = np.repeat([0.0, 60, 0, 45, 60, 0, 30, 0, 15], 10)
Y = np.round(200 + np.cumsum(np.random.default_rng(1).normal(0.3, 1, ROWS)), 2)


def lines(form, header="", period=10):
    """`form` may use u, y, n (the row), s (seconds), e (seconds since 1970) and d (the date and time)."""
    rows = (
        form.format(
            u=U[n], y=Y[n], n=n, s=period * n, e=(e := EPOCH + period * n), d=datetime.fromtimestamp(e, UTC)
        )
        for n in range(ROWS)
    )
    return header + "\n".join(rows) + "\n"


def clocked(cell, header="time"):
    return f"{header},u,y\n" + "".join(f"{cell(n)},{U[n]},{Y[n]}\n" for n in range(ROWS))


def colon(count):
    return "{:02}:{:02}".format(*divmod(count, 60))


def zipped(files):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return saved.getvalue()


def matlab(variables, **options):
    savemat(saved := io.BytesIO(), variables, **options)
    return saved.getvalue()


@pytest.fixture
def read(tmp_path):
    def run(content, u="u", y="y", **options):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log([tmp_path / "log"], [u], [y], ReadOptions(**options))

    return run


def assert_whole(log, period=10):
    assert log.sample_time == period
    np.testing.assert_array_equal(np.hstack((log.u, log.y)).T, [U, Y])


TABLE, SECONDS = lines("{s},{u},{y}", "time,u,y\n"), 10.0 * np.arange(ROWS)
FORMS = {
    "serial monitor": (lines("{d:%T}.000 -> u:{u}\ty:{y}", "booting\n"),),
    "serial monitor, table": (lines("{d:%T}.000 -> {u},{y}", "15:06:39.000 -> u,y\n"),),
    "labels and units": (lines("Time: {s}000 ms Oven Temp: {y} C Power: {u} %"), "power", "oven temp"),
    "logfmt": (lines("time={d:%FT%TZ} level=info u={u} y={y}"),),
    "a name a line": (lines(">seconds:{s}\n>u:{u}\n>y:{y}"),),
    "Marlin": (lines("{d:%F %T},000 - Recv: ok T:{y} /210.0 B:60.1 /60.0 @:{u} B@:0\nSend: M105"), "@", "T"),
    "Klipper": (
        lines(
            "Stats {s}.5: gcodein=0 heater_bed: temp=60.0 pwm=0.1 extruder: target=210 temp={y} pwm={u}",
            "[extruder]\npid_kp = 22.2\n" * 300,
        ),
        "extruder.pwm",
        "extruder.temp",
    ),
    "line protocol": (lines("oven,host=a u={u},y={y} {e}000000000"),),
    "JSON, nested": (lines('{{"ts":{e}000,"oven":{{"u":{u},"y":"{y}","spare":nan}}}}'),),
    "JSON, a list": (json.dumps([{"t": 10 * n, "u": U[n], "y": Y[n]} for n in range(ROWS)], indent=1),),
    "JSON, a last comma": (lines('{{"t":{s},"u":{u},"y":{y},}}'),),
    "one line in capitals": (lines("t={s} u={u} y={y}").replace("t=0 u=0.0 y", "T=0 U=0.0 Y"),),
    "JSON, long": (lines('{{"t":{s},"tag":"u","value":{u}}}\n{{"t":{s},"tag":"y","value":{y}}}'),),
    "JSON, two devices": (
        lines('{{"device":"a","t":{s},"v":{u}}}\n{{"device":"b","t":{s},"v":{y}}}'),
        "a.v",
        "b.v",
    ),
    "Kepware": (lines('{{"values":[{{"id":"u","v":{u},"t":{e}000}},{{"id":"y","v":{y}}}]}}'), "u.v", "y.v"),
    "MQTT, JSON payload": (
        lines(
            '{e}.25 a/u {u}\n{e}.26 a/Living Room {{"y": {y}, "Time": "2001-01-01T00:00:00"}}\n'
            "{e}.3 a/up online"
        ),
    ),
    "MQTT, time in the payload": (lines('a/in {{"ts":{e},"u":{u}}}\na/out {{"y":{y},"ts":{e}}}'),),
    "MQTT, ts": (lines("{d:%b %d %T} a/u {u}\n{d:%b %d %T} a/y {y} °C"),),
    "MQTT as JSON": (
        lines(
            '{{"tst":"{d:%FT%T}.000000Z+0100","topic":"a/u","qos":0,"payload":"{u}"}}\n'
            '{{"tst":"{d:%FT%T}.000000Z+0100","topic":"a/b","qos":0,"payload":"{{\\"y\\":{y}}}"}}'
        ),
    ),
    "a table with pairs in it": (lines("{s},{u},{y},mode=2", "time,u,y,note\n"),),
    "a long table in minutes": (
        "minutes\ttag\tvalue\n"
        + "".join(f"{n / 6}\ta/u\t{U[n]}\n{n / 6}\ta/y\t{Y[n]}\n" for n in range(ROWS)),
    ),
    "gzip": (gzip.compress(lines("u={u} y={y} t={s}").encode("utf-16")),),
    "zip": (zipped({"a/log.csv": TABLE, "__MACOSX/a/._log.csv": "\0", "README": "The oven."}),),
    "zip of two": (zipped({"u.csv": lines("{s},{u}", "t,state\n"), "y.csv": lines("{s},{y}", "t,state\n")}),),
    "MATLAB 4": (matlab({"t": SECONDS, "u": U, "y": Y}, format="4"),),
    "MATLAB, structure": (matlab({"run": {"u": U.astype(np.uint8), "y": Y, "Ts": 10}}, do_compression=True),),
    "MATLAB, matrix": (matlab({"data": np.array([EPOCH + SECONDS, U, Y])}), "data.2", "3"),
    "MATLAB, datenum": (matlab({"time": 739_000.5 + SECONDS / 86400, "u": U, "y": Y, "spare": [1, 2]}),),
    "mm:ss through the hour": (clocked(lambda n: colon((3300 + 10 * n) % 3600)),),
    "mm:ss.f through the hour": (clocked(lambda n: colon((3300 + 10 * n) % 3600) + ".0"),),
    "mm:ss, then h:mm:ss": (clocked(lambda n: "1:" * (n >= 30) + colon((3300 + 10 * n) % 3600)),),
    "mm:ss by its heading": (clocked(lambda n: colon(10 * n), "time (mm:ss)"),),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(read, form):
    log = read(*FORMS[form])
    assert_whole(log)
    assert [warning for warning in log.remarks.warnings if "separate lines" not in warning] == []


@pytest.mark.skipif(not shutil.which("mosquitto_sub"), reason="mosquitto_sub is not installed")
@pytest.mark.parametrize("form", ["%U %t %p", "%j", "%J"])
def test_what_mosquitto_sub_really_prints(read, broker, peer, form):
    for name, values in (("u", U), ("y", Y)):
        peer.publish(f"rig/{name}", json.dumps({"v": values[15]}), retain=True)
    command = [
        "mosquitto_sub",
        "-h",
        "127.0.0.1",
        "-p",
        str(broker.port),
        "-t",
        "rig/#",
        "-C",
        "2",
        "-F",
        form,
    ]
    printed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
    # The same two messages in each of ten years.
    year = datetime.now().year
    stamp = str(year) if form != "%U %t %p" else printed[:4]
    text = "".join(printed.replace(stamp, str(int(stamp) + n)) for n in range(10))
    log = read(text, "rig/u.v", "rig/y.v", sample_time=86400 * 30)
    assert (np.nanmax(log.u), np.nanmax(log.y)) == pytest.approx((U[15], Y[15]))
    assert abs(log.timeline.start - datetime.now().timestamp()) < 600


def test_messages_with_no_times_are_paired_by_turn_and_a_command_sent_on_change_holds(read):
    text = "".join(f"a/u {U[n]}\n" * (n % 10 == 0) + f"a/y {Y[n]}\n" for n in range(ROWS))
    log = read(text, sample_time=10)
    assert_whole(log)
    assert "mosquitto_sub -F" in log.remarks.warnings[0]


def test_a_misspelt_name_gets_the_names_of_the_records(read):
    with pytest.raises(LogError, match='Did you mean "rig/heater"'):
        read(lines("{e} rig/heater {u}\n{e} rig/level {y}"), "rig/haeter", "rig/levl")


@pytest.mark.parametrize(
    ("first", "options", "period", "warns"),
    [
        (0, {"time_unit": "s"}, 10, False),
        (0, {"time_unit": "min"}, 600, False),
        (0, {"sample_time": 10}, 10, False),
        (1000, {}, 10, True),
        (480, {}, 600, True),
    ],
)
def test_two_fields_of_a_clock(read, first, options, period, warns):
    log = read(clocked(lambda n: colon(first + 10 * n)), **options)
    assert_whole(log, period)
    assert ["--time-unit" in warning for warning in log.remarks.warnings] == [True] * warns


def test_hours_and_minutes_through_midnight_need_no_flag(read):
    log = read(clocked(lambda n: colon((1200 + 10 * n) % 1440)))
    assert_whole(log, 600)
    assert log.remarks.warnings == []


def test_a_row_counter_is_no_time_unless_a_flag_says_so(read):
    text = lines("{n} {u} {y}")
    assert not read(text, "2", "3").timed
    assert_whole(read(text, "2", "3", time_unit="min"), 60)
    log = read(text.replace(f"\n30 {U[30]} {Y[30]}", ""), "2", "3", sample_time=10)
    assert np.flatnonzero(np.isnan(log.y)).tolist() == [30]


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        (clocked(lambda n: 500 * n), {}, "suggests milliseconds"),
        (clocked(lambda n: round(n / 60, 6)), {}, "suggests minutes or hours"),
        (clocked(lambda n: 5 * n, "x"), {}, "no heading says so"),
        (clocked(lambda n: n), {"sample_time": 2}, "are resampled"),
        (clocked(lambda n: n * n, "x"), {}, "name it with --time"),
        (lines("{e},{u},{y}", "time,u,y\n"), {"sample_time": 1}, "repeats each"),
    ],
    ids=range(6),
)
def test_a_guess_at_the_time_is_a_warning(read, text, options, doubt):
    assert doubt in " ".join(read(text, **options).remarks.warnings)


def test_a_title_above_numbered_columns_is_no_header(read):
    assert_whole(read(lines("{e} {u} {y}", "Oven test\n"), "2", "3"))


def test_the_sample_time_settles_milliseconds(read):
    assert_whole(read(clocked(lambda n: 500 * n), sample_time=0.5), 0.5)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("time_unit", "ms"),
        ("dates", "dmy"),
        ("timezone", "Asia/Tokyo"),
        ("encoding", "cp1252"),
        ("sheet", "a"),
    ],
)
def test_a_flag_that_has_no_effect_says_so(read, option, value):
    log = read("\ufeff" + lines("{d:%FT%TZ},{u},{y}", "time,u,y\n"), **{option: value})
    assert_whole(log)
    assert [each.split(":")[0] for each in log.remarks.warnings] == [
        f"--{option.replace('_', '-')} has no effect"
    ]


@pytest.mark.parametrize(
    ("first", "last"),
    [("200", "10min"), ("2025-06-15 17:10", "17:16:40"), ("2025-06-15T15:10Z", str(EPOCH + 600))],
)
def test_a_span_is_given_from_the_start_or_as_the_file_shows_its_times(read, first, last):
    text = lines("{d:%F} 17:{d:%M:%S}+02:00,{u},{y}", "time,u,y\n")
    log = read(text, first=first, last=last)
    np.testing.assert_array_equal(log.y[:, 0], Y[20:61])
    assert "samples 21 to 61 (2025-06-15 17:10:00 to 2025-06-15 17:16:40)" in log.remarks.notes[-1]


def test_a_span_without_times_is_in_rows(read):
    np.testing.assert_array_equal(read(lines("{u},{y}", "u,y\n"), first="21", last="60").y[:, 0], Y[20:60])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (TABLE, {"first": "2h"}, "no sample lies between .*0 s to 890 s"),
        (TABLE, {"last": "noon"}, "--to: .*as 90s or 2h"),
        (clocked(lambda n: colon(10 * n)), {"time_unit": "ms"}, "--time-unit ms does not fit"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), {}, "-v7"),
        (matlab({"u": U, "y": Y})[:400], {}, "cannot be opened as a MATLAB file"),
        (matlab({"note": "text"}), {}, "no vector"),
        (b"%PDF-1.7\n", {}, "seems to be a PDF"),
        (b"PAR1\x15\x04", {}, "seems to be a Parquet file"),
        (gzip.compress(bytes(257) + b"ustar\0" + bytes(600)), {}, "seems to be a tar archive"),
        (gzip.compress(gzip.compress(TABLE.encode())), {}, "only one layer"),
        (gzip.compress(TABLE.encode())[:200], {}, "cut short"),
        ("<!DOCTYPE html><title>Sign in</title>", {}, "seems to be a web page"),
        (json.dumps({"u": [1] * 30, "y": [2] * 30}, indent=1), {}, "one JSON document"),
        ("Dear all,\nthe oven is broken.", {}, 'other text, which starts "Dear all'),
        (zipped({"a.csv": TABLE, "b.csv": TABLE}), {}, "FILE:COLUMN"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_cannot_be_read_is_named(read, content, options, cause):
    with pytest.raises(LogError, match=cause):
        read(content, **options)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(bytes(600_000)) * 2,
        zipped({"a": bytes(600_000), "b": bytes(600_000)}),
        matlab({"u": np.zeros(70_000), "y": np.zeros(70_000)}, do_compression=True),
    ],
    ids=["gzip", "zip", "MATLAB"],
)
def test_the_limit_is_on_all_that_unpacks(read, monkeypatch, content):
    monkeypatch.setattr(archives, "MAX_UNPACKED", 10**6)
    with pytest.raises(LogError, match="unpacks to more than the limit of 1 MB"):
        read(content)


def test_a_name_in_an_archive_cannot_lead_out_of_it(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "a.zip").write_bytes(zipped({"../out.csv": TABLE}))
    (content,) = archives.unpacked(tmp_path / "a.zip", tmp_path / "in").values()
    assert content.parent == tmp_path / "in"
    assert not (tmp_path / "out.csv").exists()


def test_names_that_differ_only_in_their_middle_are_told_apart():
    names = [f"Site1/Area7/Line{n}/Controller_A/Program:MainProgram.Kettle.PV" for n in (3, 4)]
    short = told_apart(names, 36)
    assert ["Line3" in short[0], "Line4" in short[1]] == [True, True]
    assert all(len(name) <= 36 and name.endswith("Kettle.PV") for name in short)


@settings(max_examples=30)
@given(
    form=st.sampled_from([name for name, (text, *_) in FORMS.items() if isinstance(text, str)]),
    damage=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 300), st.text(',:=\n"{}[019/. e', max_size=4)), max_size=4
    ),
)
def test_damaged_lines_read_or_are_refused(tmp_path_factory, form, damage):
    (text, *columns), path = FORMS[form], tmp_path_factory.mktemp("damaged") / "log"
    for place, cut, inserted in damage:
        at = int(place * len(text))
        text = text[:at] + inserted + text[at + cut :]
    path.write_text(text, encoding="utf-8")
    u, y = columns or "uy"
    try:
        log = read_log([path], [u], [y])
    except LogError:
        return
    assert log.samples > 0
    assert 0 < log.sample_time < np.inf
