"""Plain tables, protocols and folders as people have them. They hold uniform ground of 100 ohm m."""

import copy
import itertools
import pickle
import tracemalloc

import numpy as np
import pytest

from inverse.eit import SurveyError, read_series, read_survey

LINE = np.column_stack([2.0 * np.arange(12), np.zeros(12)])
ROWS = np.array([(a, a + 1, a + 1 + n, a + 2 + n) for n in (1, 2, 3) for a in range(1, 11 - n)])


def ohms(abmn, spacing=2.0):
    a, b, m, n = np.where(np.transpose(abmn) > 0, spacing * np.transpose(abmn), np.nan)
    terms = [1 / abs(a - m), -1 / abs(b - m), -1 / abs(a - n), 1 / abs(b - n)]
    return 100 / (2 * np.pi) * np.nansum(terms, axis=0)


R, X = ohms(ROWS), LINE[ROWS - 1, 0]


def text(header, *columns, separator=","):
    rows = np.column_stack(columns)
    return header + "\n" + "".join(separator.join(f"{v:.9g}" for v in row) + "\n" for row in rows)


def with_units(row, *columns):
    return "".join(row.format(*values) + "\n" for values in np.column_stack(columns))


def assert_uniform(survey, count=24):
    np.testing.assert_allclose(survey.electrodes, LINE)
    apart = abs(LINE[:, :1] - LINE[:, 0]) + np.diag(np.full(12, np.inf))
    ratios = survey.values / (survey.currents.T @ (1 / (2 * np.pi * apart)) @ survey.measurements + 1e-99)
    np.testing.assert_allclose(ratios[~np.isnan(ratios)], np.full(count, 100), rtol=1e-6)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "survey").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_survey(tmp_path / "survey", **options)

    return read


ONE, NUMBERS = np.ones(24), np.arange(1, 25)
NUMBERED = {
    "plain": text("a,b,m,n,r", ROWS, R),
    "any order": text("R [kOhm];N;M;B;A", R / 1e3, ROWS[:, ::-1], separator=";").replace(".", ","),
    "OhmPi": text(
        "time,a,b,m,n,vmn_[mV],vmn_std_[%],iab_[mA],vab_[V]", NUMBERS, ROWS, 20 * R, ONE, 20 * ONE, ONE
    ),
    "units after a space": text("C1,C2,P1,P2,Voltage uV,Current in mA", ROWS, 5e3 * R, 5 * ONE),
    "units after an underscore": text("elec_a,elec_b,elec_m,elec_n,U_V,I_A", ROWS, R / 10, ONE / 10),
    "a line of units": text("A\tB\tM\tN\tU\tI\n\t\t\t\tV\tmA", ROWS, R / 100, 10 * ONE, separator="\t"),
    "spaces": text("Line 4\nA B M N dV (mV) I (A)", ROWS, 500 * R, ONE / 2, separator=" "),
    "a comment": text("# a b m n V/I", ROWS, R, separator=" "),
    "spacing and level too": text("a,n,A,B,M,N,Resistance (Ω)", 2 * ONE, ONE, ROWS, R),
    "units in the cells": "A,B,M,N,U,I\n" + with_units("{},{},{},{},{} mV,20mA", ROWS, 20 * R),
    "long names": text("A,B,M,N,Voltage MN [mV],Current AB [mA]", ROWS, 20 * R, 20 * ONE),
    "the supply and a row number": text("i,A,B,M,N,V (V),Vmn (V),I (A)", NUMBERS, ROWS, 12 * ONE, R, ONE),
    "only rhoa": text("Tx1,Tx2,Rx1,Rx2,App. Res. (Ohm.m)", ROWS, 100 * ONE),
    "counted from 0": text("a,b,m,n,r", ROWS - 1, R),
    "a remark after the count": text("24   (cleaned by hand, 2% noise)", NUMBERS, ROWS, R, separator=" "),
    "no count": text("", NUMBERS, ROWS, R, separator=" "),
    "no count or row numbers": text("", ROWS, R),
}
PLACED = {
    "in metres": text("A (m),B (m),M (m),N (m),R", X, R),
    "in feet": text("C1_x [ft],C2_x [ft],P1_x [ft],P2_x [ft],R", X / 0.3048, R),
    "metres in the cells": "A,B,M,N,R\n" + with_units("{:g} m,{:g} m,{:g} m,{:g} m,{} Ohm", X, R),
    "coordinates": text("Ax,Bx,Mx,Nx,Az,Bz,Mz,Nz,U,I", X, 0 * X, 3 * R, 3 * ONE),
    "Syscal's positions": text("xA,xB,xM,xN,Resistance", X, R),
    "ABEM's positions": text("A(x),B(x),M(x),N(x),Vmn (V),Iab (A)", X, R, ONE),
    "the spacing from rhoa": text("a,b,m,n,r,rhoa", ROWS, R, 100 * ONE),
    "the spacing from k": text("a,b,m,n,k,rhoa", ROWS, 100 / R, 100 * ONE),
    "unified with only x": text("12\n# x", LINE[:, 0]) + text("24\n# a b m n r", ROWS, R, separator=" "),
    "the same without headers": text("12", LINE[:, 0]) + text("24", ROWS, 100 * ONE, separator=" "),
}


@pytest.mark.parametrize("name", NUMBERED)
def test_numbered_electrodes_are_read_with_their_positions(read, name):
    assert_uniform(read(NUMBERED[name], electrodes=LINE))


@pytest.mark.parametrize("name", PLACED)
def test_a_file_that_shows_its_positions_needs_no_others(read, name):
    assert_uniform(read(PLACED[name]))


def test_a_unified_line_of_1_m_is_not_taken_for_res2dinv(read):
    survey = read(text("12", np.arange(12)) + text("24\n# a b m n r", ROWS, R, separator=" "))
    np.testing.assert_array_equal(survey.electrodes, LINE / 2)


def test_without_positions_the_spacing_is_1_m_with_a_warning(read):
    with pytest.warns(UserWarning, match="1 m apart.*--electrodes"):
        np.testing.assert_array_equal(read(NUMBERED["plain"]).electrodes, LINE / 2)


@pytest.mark.parametrize("header", ["A,B,M,N,R", "A,M,N,R"])
def test_a_remote_electrode_is_0_or_missing(read, header):
    rows = np.array([(a, 0, a + n, a + n + 1) for n in (1, 2) for a in range(1, 12 - n)])
    survey = read(text(header, rows if "B" in header else rows[:, [0, 2, 3]], ohms(rows)), electrodes=LINE)
    assert survey.remote
    assert_uniform(survey, 19)


@pytest.mark.parametrize(("name", "errors"), [("err (%)", 4 * ONE), ("Error [Ohm]", 0.04 * abs(R))])
def test_errors_are_read_but_no_stacking_deviation(read, name, errors):
    survey = read(text(f"a,b,m,n,r,r_std_[%],{name}", ROWS, R, ONE, errors), electrodes=LINE)
    np.testing.assert_allclose(survey.errors, 0.04 * abs(survey.values))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text("a,b,m,n,phase", ROWS, R), "line 1: no column holds a resistance"),
        (
            text("a,b,m,n,U,I (mA)", ROWS, R, ONE),
            "line 1: only one of the voltage and the current has a unit",
        ),
        (text("a,b,m,n,R (furlong)", ROWS, R), "line 1: 'furlong' is not a known unit"),
        (text("a,b,m,n,r", ROWS + 3, R), "line 8: electrode n = 13 is out of range"),
        (text("a b m n r", NUMBERS, ROWS, R, separator=" "), "line 2: 6 values under 5 headings"),
        (
            text("a,b,m,n,U (V),I (A),Res", ROWS, R, ONE, 100 * ONE),
            "line 1: the resistances are .* times U/I",
        ),
        (text("a,b,m,n,r,rhoa,k", ROWS, 2 * R, 100 * ONE, 100 / R), "typically 2 times rhoa/k"),
        (text("a,b,m,n,U,I,rhoa", ROWS, 1e3 * R, ONE, 100 * ONE), "is 100, but k·U/I is 1e\\+05"),
        ("a,b,m,n,r\n1,2,3,4,350\n2,3,4,5,1.2 kOhm\n", "line 3: '1.2 kOhm' is not a number"),
        ("a,b,m,n,r\n", "no readings follow"),
        (text("e1,e2,e3,e4,rhoa", ROWS, R), "needs a header that names A, B, M, N and R"),
        (
            text("Device: ARES II\nC1[el],C2[el],P1[el],P2[el],I[mA],U[mV]", ROWS, ONE, R),
            "ARES.*as a Res2DInv",
        ),
        (text("* Program * >GeoTest.EXE< version 2\n* A B M N", ROWS, R), "Lippmann.*as a Res2DInv"),
        (text("! Written by ERTLab DACQ\n#elec_start", LINE), "DAS-1.*columns A, B, M, N and R"),
        (text("0 { first station coordinate }\n4 { spacing }\n1 { files }\nW", X, R), "Lund.*as a Res2DInv"),
        (b"\x02\0\0\x80\x08" + bytes(2000), "Syscal binary.*from Prosys"),
        (b"PK\x03\x04" + bytes(26) + b"[Content_Types].xml", "workbook.*as CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(SurveyError, match=message):
        read(content, electrodes=LINE)


def test_rhoa_in_boreholes_allows_for_the_depth_and_on_a_ring_needs_k(read):
    holes = np.array([(x, -depth) for x in (0.0, 4.0) for depth in range(1, 7)])
    a, b, m, n = holes[ROWS.T - 1]

    def green(source, place):
        return sum(1 / np.hypot(*(source * (1, side) - place).T) for side in (1, -1)) / (4 * np.pi)

    expected = 100 * (green(a, m) - green(b, m) - green(a, n) + green(b, n))
    content = text("a,b,m,n,rhoa", ROWS, 100 * ONE)
    values = read(content, electrodes=holes).values
    np.testing.assert_allclose(np.sort(values[~np.isnan(values)]), np.sort(expected))
    turns = np.arange(12) * np.pi / 6
    with pytest.raises(SurveyError, match="closed outline needs a column k"):
        read(content, electrodes=np.column_stack([np.cos(turns), np.sin(turns)]))


def test_16000_readings_with_distinct_pairs_open_in_little_memory(read):
    rows = np.array([(a, b, a + 180, b + 180) for a, b in itertools.combinations(range(1, 181), 2)][:16000])
    content = text("360\n# x", np.arange(360)) + text(
        "16000\n# a b m n r", rows, ohms(rows, 1), separator=" "
    )
    tracemalloc.start()
    try:
        survey, peak = read(content), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert repr(survey) == "<Survey: half-space, 360 electrodes, 16000 values>"
    assert peak < 300e6  # a table of all current pairs by all potential pairs would take 2 GB


def test_values_can_be_changed_copied_and_pickled(read):
    survey = read(NUMBERED["plain"], electrodes=LINE)
    twins = copy.deepcopy(survey), pickle.loads(pickle.dumps(survey))
    survey.values[0] = np.nan
    assert "21 values" in repr(survey) and "21 values" in repr(pickle.loads(pickle.dumps(survey)))
    for twin in twins:
        assert_uniform(twin)


@pytest.mark.parametrize("footer", ["End of survey", "Total: 120 readings\nOperator,Field team", "END,,,,"])
@pytest.mark.parametrize("separator", [",", " "])
def test_remarks_below_a_table_are_ignored(tmp_path, footer, separator):
    content = text("a,b,m,n,r", ROWS, R).rstrip() + f"\n{footer}\n"
    (tmp_path / "line.csv").write_text(content.replace(",", separator))
    (tmp_path / "plain.csv").write_text(text("a,b,m,n,r", ROWS, R))
    found, plain = (read_survey(tmp_path / name, electrodes=LINE) for name in ("line.csv", "plain.csv"))
    np.testing.assert_array_equal(found.values, plain.values)


def test_a_damaged_last_reading_is_no_remark(tmp_path):
    (tmp_path / "line.csv").write_text(text("a,b,m,n,r", ROWS, R).rstrip() + "\nx,2,3,4,1.5\n")
    with pytest.raises(SurveyError, match=f"line {len(ROWS) + 2}"):
        read_survey(tmp_path / "line.csv", electrodes=LINE)


def test_among_several_files_a_warning_names_its_own(tmp_path):
    (tmp_path / "dry.csv").write_text(text("a,b,m,n,r", ROWS, R))
    with pytest.warns(UserWarning, match="^dry.csv: "):
        read_series(tmp_path)


def test_a_folder_is_a_series_in_natural_order(tmp_path):
    for day in (10, 2, 1):
        (tmp_path / f"day{day}.csv").write_text(text("a,b,m,n,r", ROWS, day * R))
    (tmp_path / "elec.csv").write_text(text("x,z", LINE))
    (tmp_path / "day2.csv").rename(tmp_path / "day2_resistivity.csv")  # named like a result, but a survey
    (tmp_path / "result.csv").write_text("x,y,z,resistivity,label\n0,0,0,100,0\n")
    for other in ("README.md", ".hidden", "day1_resistivity.npy", "result.vtk"):
        (tmp_path / other).write_text("Wet.\n")
    frames = read_series(tmp_path, electrodes=tmp_path / "elec.csv")
    assert [frame.values[0, 0] / R[0] for frame in frames] == pytest.approx([1, 2, 10])
    assert frames[0].notes[-1].endswith("passed over: README.md.")
    chosen = read_series([tmp_path / "day10.csv", tmp_path / "day1.csv"], electrodes=LINE)
    assert [frame.values[0, 0] / R[0] for frame in chosen] == pytest.approx([10, 1])

    (tmp_path / "day3.csv").write_text("a,b,m,n,r\n")
    with pytest.raises(SurveyError, match=r"day3\.csv: line 1: no readings"):
        read_series(tmp_path, electrodes=tmp_path / "elec.csv")


def test_measured_tables(shared_data):
    folder = shared_data / "resistivity"
    survey = read_survey(folder / "ohmpi.csv", electrodes=[(x, 0) for x in range(31)])
    assert np.isfinite(survey.values).sum() == 128 and np.any(np.isclose(survey.values, 1688.63))
    survey = read_survey(folder / "dc-3d_protocol.dat", electrodes=folder / "dc-3d_elec.csv")
    assert repr(survey) == "<Survey: half-space, 75 electrodes, 644 values>"
