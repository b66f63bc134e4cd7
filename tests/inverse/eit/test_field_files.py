"""Files of resistivity instruments and programs. Most hold uniform ground of 100 ohm m."""

import numpy as np
import pytest

from inverse.eit import SurveyError, read_series, read_survey

LINE = np.column_stack([2.0 * np.arange(12), np.zeros((12, 2))])
DIPOLES = np.array([(a, a + 1, a + 1 + n, a + 2 + n) for n in (1, 2, 3) for a in range(1, 11 - n)])
SLOPE = np.column_stack([0.8 * LINE[:, 0], 50 + 0.6 * LINE[:, 0]])  # the same line, up a hillside


@pytest.fixture
def write(tmp_path):
    def write(text, name="survey"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def read(write):
    return lambda text, **options: read_survey(write(text), **options)


def table(rows, separator=" "):
    return "".join(separator.join(v if isinstance(v, str) else f"{v:.10g}" for v in r) + "\n" for r in rows)


def green(points):
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    return 1 / (2 * np.pi * np.where(apart > 0, apart, np.inf))


def ohms(points, abmn):
    g, (a, b, m, n) = np.pad(green(points), (1, 0)), np.transpose(abmn)
    return 100 * (g[a, m] - g[a, n] - g[b, m] + g[b, n])


def assert_uniform(survey, electrodes=LINE[:, ::2], count=24):
    np.testing.assert_allclose(survey.electrodes, electrodes, atol=1e-4)
    known = np.isfinite(survey.values)
    uniform = survey.currents.T @ green(survey.electrodes) @ survey.measurements
    np.testing.assert_allclose(survey.values[known] / uniform[known], np.full(count, 100), rtol=1e-4)


def quadrupoles(survey):
    """The x of A, B, M and N for each value, with None for a remote one."""
    x = survey.electrodes[:, 0].round(3)
    return {
        tuple(
            next(iter(x[p == sign]), None)
            for p in (survey.currents[:, k], survey.measurements[:, m])
            for sign in (1, -1)
        )
        for k, m in np.argwhere(np.isfinite(survey.values))
    }


def syscal(points=LINE, abmn=DIPOLES, separator=",", volts=1.0, values=None):
    values = ohms(points, abmn) if values is None else values
    places = np.vstack([np.full(3, 9999999), points])[abmn]
    rhoa = 100 * values / ohms(points, abmn)
    names = ["", "El-array", *(f"Spa.{i}" for i in range(1, 5)), "Rho ", "Dev.", "Vp  ", "In  "]
    rows = [
        ["", "Mixed / non conventional", *p[:, 0], rho, 0.1, 50 * r * volts, 50, *p[:, 1], *p[:, 2]]
        for p, r, rho in zip(places, values, rhoa)
    ]
    return table([names + [f"Spa.{i}" for i in range(5, 13)], *rows], separator)


def sting(points=LINE, unit="meter", metres=1.0, rhoa=100, axes=3):
    rows = [
        [i, "USER   ", "20200101", "09:08:26", r, 0, 300, rhoa, "X0", *p[:, :axes].ravel() / metres, "Cmd=1"]
        for i, (p, r) in enumerate(zip(points[DIPOLES - 1], ohms(points, DIPOLES)), start=1)
    ]
    head = "Advanced Geosciences, Inc. SuperSting R8 Type: 3D\nFirmware version: 1 Records: 24\n"
    return f"{head}Unit: {unit}\n{table(rows, ',')}"


def terrameter(voltage="U(V)", volts=1.0):
    names = ["Time", *(f"{e}({c})" for e in "ABMN" for c in "xyz"), "Note", "I(mA)", voltage, "Rho-a(Ohm-m)"]
    rows = [
        ["2023-11-20 11:59:21", *p.ravel(), "", 200, 0.2 * r * volts, 100]
        for p, r in zip(LINE[DIPOLES - 1], ohms(LINE, DIPOLES))
    ]
    return "Filename: a.txt\n\n" + table([names, *rows], "\t") + "\n------\nMeasurement log:\n1\t2\tdone\n"


def protocol(*extra, abmn=DIPOLES):
    return "24\n" + table(np.column_stack([np.arange(1, 25), abmn, ohms(LINE, DIPOLES), *extra]))


def general(points=LINE[:, ::2], location=1, after="0\n0\n", flags="0", extra=(), kind=0, values=(100,) * 24):
    rows = [[4, *p.ravel(), value, *extra] for p, value in zip(points[DIPOLES - 1], values)]
    return f"A line\n2.0\n11\n0\nType of measurement\n{kind}\n24\n{location}\n{flags}\n{table(rows)}{after}"


def standard(after="0\n0\n"):
    return f"A line\n2.0\n3\n24\n0\n0\n{table((2 * a - 2, 2, m - b, 100) for a, b, m, _ in DIPOLES)}{after}"


def unified(points, names, abmn=DIPOLES, column="r", values=None, after=""):
    rows = np.column_stack([abmn, ohms(LINE, abmn) if values is None else values])
    return f"{len(points)}\n# {names}\n{table(points)}{len(rows)}\n# a b m n {column}\n{table(rows)}{after}"


PROSYS_3 = ["xA (m)", "xB (m)", "xM (m)", "xN (m)", "Rho (Ohm.m)", "Dev.", "VMN (mV)", "IAB (mA)"]
FILES = {
    "syscal": syscal(),
    "syscal, decimal commas": syscal(separator=";").replace(".", ",").replace("Spa,", "Spa."),
    "syscal, tabs": syscal(separator="\t"),
    "syscal, spaces": syscal(separator=" "),
    "syscal, Prosys III": ",El-array," + ",".join(PROSYS_3) + "\n" + syscal().split("\n", 1)[1],
    "syscal, no voltages": syscal().replace("Vp", "Sp"),
    "sting": sting(),
    "sting, x only": sting(axes=1),
    "sting, feet": sting(unit="feet", metres=0.3048),
    "sting, ohm feet": sting(unit="feet", metres=0.3048, rhoa=100 / 0.3048),
    "terrameter": terrameter(),
    "terrameter, millivolts": terrameter("U(mV)", 1000),
    "res2dinv": standard(),
    "res2dinv, no title": standard().replace("A line", ""),
    "res2dinv, a number as title": standard().replace("A line", "7"),
    "res2dinv, remarks": standard().replace("2.0\n3\n", "2.0  spacing\n; a remark\n3 (dipoles)\n"),
    "res2dinv, commas": standard().replace(" ", ","),
    "res2dinv, general": general(),
    "res2dinv, resistances": general(kind=1, values=ohms(LINE, DIPOLES)),
    "res2dinv, polarisation": general(flags="1\nChargeability\nmV/V\n0.0,1.0", extra=[12.5]),
    "unified, feet": unified(LINE[:, ::2] / 0.3048, "x/ft z/ft"),
    "unified, commas": unified(LINE[:, ::2], "x z").replace(" ", ", ").replace("#,", "#"),
    "unified, rho in ohm m": unified(LINE[:, ::2], "x z", column="rho/Ohmm", values=np.full(24, 100)),
}


@pytest.mark.parametrize("name", FILES)
def test_uniform_ground(read, name):
    survey = read(FILES[name])
    assert_uniform(survey)
    assert survey.surface is survey.positions is survey.errors is None


@pytest.mark.parametrize(
    "name", ["syscal", "sting", "terrameter", "res2dinv", "res2dinv, general", "unified, feet"]
)
def test_electrodes_replace_nominal_positions(read, name):
    survey = read(FILES[name], electrodes=SLOPE)
    assert_uniform(survey, SLOPE)
    np.testing.assert_allclose(survey.surface, SLOPE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (syscal()[:-30], "line 25: .* cut short"),
        (syscal(volts=1e-3), "line 2: the apparent resistivity is 100, but k·U/I is 0.1"),
        (syscal().replace("Vp  ", "Vp (furlong)"), "line 1: 'furlong' is not a known unit"),
        (syscal().replace("conventional,0,", "conventional,,", 1), "line 2: the position of electrode A"),
        (sting().rsplit("\n", 3)[0], "line 2: announces 24 records, but 22"),
        (sting()[:-20], "line 27: .* cut short"),
        (sting(metres=0.3048), "line 4: the apparent resistivity is 100, but k·U/I is 328"),
        (terrameter(volts=1000), "line 4: the apparent resistivity"),
        (terrameter().split("\n\n-")[0][:-25], "line 27: .* cut short"),
        (standard("").rsplit("\n", 3)[0], "line 4: announces 24 data, but 22"),
        (standard().replace("\n24\n", "\n23\n"), "line 4: announces 23 data, but 24"),
        (standard().replace("\n3\n", "\n1\n"), "line 7: 4 values, but .* call for 3"),
        (standard().replace("\n3\n", "\n10\n"), "line 3: .*offset pole-dipole"),
        (standard("2\n3\n0 5\n9 6\n"), "line 32: announces 3 topography points, but 2"),
        (standard("2\n2\n0 5\n22 60\n"), "line 34: the height changes by 55 m in 22 m"),
        (protocol(), r"ResIPy.*--electrodes FILE.*electrodes="),
        (
            unified(LINE, "x y z", column="r k rhoa", values=np.tile([1, 2, 2000], (24, 1))),
            "line 17: the app",
        ),
        (unified(LINE, "x y z", column="r/furlong"), "'furlong' is not a known unit of resistance"),
        ("x,y,z\n" + table(np.tile(LINE, (2, 1)), ","), "give them with --electrodes"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_name_their_line(read, text, message):
    with pytest.raises(SurveyError, match=f"survey: .*{message}"):
        read(text)


def test_one_contradictory_reading_is_dropped(read):
    with pytest.warns(UserWarning, match="line 2: .* 1 such readings were dropped"):
        assert_uniform(read(syscal().replace(",100,", ",900,", 1)), count=23)


@pytest.mark.parametrize(
    ("array", "n", "abmn"),
    [
        (1, "", (10, 16, 12, 14)),
        (2, "", (10, None, 12, None)),
        (3, 2, (12, 10, 16, 18)),
        (4, "", (12, 10, 14, 16)),
        (5, "", (10, 14, 12, 16)),
        (6, 2, (10, None, 14, 16)),
        (6, -2, (16, None, 12, 10)),
        (7, 2, (10, 20, 14, 16)),
    ],
)
@pytest.mark.parametrize("middle", [0, 1])
def test_standard_arrays(read, array, n, abmn, middle):
    x = (10 + max(filter(None, abmn))) / 2 if middle else 10
    survey = read(f"A line\n2\n{array}\n2\n{middle}\n0\n{x} 2 {n} 100\n{x + 2} 2 {n} 100\n0\n")
    assert quadrupoles(survey) == {abmn, tuple(x and x + 2 for x in abmn)}
    assert_uniform(survey, survey.electrodes, 2)


def test_the_middle_of_a_pole_dipole_may_leave_out_the_far_electrode(read):
    rows = [(x + n / 2, 1, n, 100) for n in (1, 2) for x in range(4)]
    assert (0, None, 2, 3) in quadrupoles(read(f"A line\n1\n6\n8\n1\n0\n{table(rows)}"))


def test_a_rounded_separation_makes_no_new_electrode(read):
    survey = read("A line\n1\n3\n2\n0\n0\n0 3 1.33 100\n0 1 6 100\n")
    assert quadrupoles(survey) == {(3, 0, 7, 10), (1, 0, 7, 8)}


TAPED = np.column_stack([LINE[:, 0], SLOPE[:, 1]])


@pytest.mark.parametrize(
    "text",
    [
        standard(f"2\n12\n{table(TAPED)}1\n0\n"),
        standard(f"1\n2\n{table(SLOPE[[0, -1]])}1\n0\n"),
        standard(f"1\n3\n-8 44\n{table(SLOPE[[0, -1]])}2\n0\n"),
        general(location=2, after=f"Topography in separate list\n2\n12\n{table(TAPED, ',')}1\n0\n"),
        general(SLOPE * (1, 0), after=f"Topography in separate list\n1\n12\n{table(SLOPE)}1\n0\n"),
        general(SLOPE),
        general(TAPED, location=2),
        general(SLOPE, values=[80] * 24).replace("\n24\n", "\nType of geometric factor\n0\n24\n"),
        syscal(np.insert(SLOPE, 1, 0, axis=1)),
        unified(SLOPE, "x z", column="rhoa", values=np.full(24, 100)),
        unified(LINE[:, ::2], "x z", after=f"2\n# x h\n{table(TAPED[[0, -1]])}"),
    ],
    ids=range(11),
)
def test_a_hillside(read, text):
    survey = read(text)
    assert_uniform(survey, SLOPE)
    assert survey.surface is not None and survey.depths.max() < 1e-9


def test_res2dinv_errors(read):
    flag = "Error estimate for data present\nType of error estimate (0=same unit as data)\n0"
    ip = f"1\nPhase\nmrad\n0,1\n{flag}"
    for flags, extra in ((f"0\n{flag}", [3]), (ip, [12, 3, 1]), (ip, [3, -12, 1])):
        survey = read(general(flags=flags, extra=extra))
        np.testing.assert_allclose(survey.errors, 0.03 * np.abs(survey.values))


def test_res2dinv_boreholes(read):
    lists = "Surface Electrodes\n2\n0 0\n5 0\nNumber of boreholes\n2\nBorehole 1 electrodes\n2\n0 1\n0 2\n"
    rows = "Measured data\n4 0 1 0 2 5 1 5 2 0.25\n2 0 1 5 1 100\n0\n"
    survey = read(f"Holes\n1\n13\n2\n2\n0\n{lists}{rows}")
    assert survey.electrodes.tolist() == [[0, -2], [0, -1], [5, -2], [5, -1]]
    assert 0.25 in survey.values
    survey = read(f"Holes\n1\n12\n2\n2\n0\n{lists}{rows}")
    assert np.nanmax(survey.values) == pytest.approx(100 / (4 * np.pi) * (1 / 5 + 1 / np.hypot(5, 2)))


@pytest.mark.parametrize("remote", [[0, 1, 0, 0], [0, 1, 0, 1]])
def test_remote_electrodes(read, remote):
    abmn = DIPOLES[:, [1, 0, 2, 3]] * np.logical_not(remote)
    survey = read(syscal(abmn=abmn))
    assert survey.remote
    assert_uniform(survey, LINE[1 : 12 - remote[3], ::2])


def test_a_distant_electrode_beside_the_line_leaves_it_a_profile(read):
    abmn = np.column_stack([DIPOLES[:, 0], np.full(24, 13), DIPOLES[:, 2:]])
    assert_uniform(read(syscal(np.vstack([LINE, (-30, 40, 0)]), abmn)))


def test_a_grid_may_be_listed_along_either_axis(read):
    grid = np.array([(x, y, 0.0) for y in range(3) for x in range(4)])
    true = grid @ [[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]] + (100, 200, 0)
    assert_uniform(read(sting(grid), electrodes=true), true)


def test_an_unused_electrode_keeps_its_place_in_the_list(read):
    abmn = DIPOLES[~(DIPOLES == 6).any(axis=1)]
    assert_uniform(read(syscal(abmn=abmn), electrodes=SLOPE), SLOPE, len(abmn))
    with pytest.raises(SurveyError, match="10 positions were given, but the readings use 12"):
        read(syscal(), electrodes=SLOPE[:10])


@pytest.mark.parametrize(
    "text",
    [
        table(SLOPE),
        "12\n" + table(SLOPE, "\t"),
        "x,y,z,buried\n" + table([(x, 0, z, "False") for x, z in SLOPE], ","),
        table([(x, 0, z, 0) for x, z in SLOPE], ","),
        table([(i + 1, x, z) for i, (x, z) in enumerate(SLOPE)]),
        table([(f"E{i}", x, 0, z) for i, (x, z) in enumerate(SLOPE)], ","),
        "# x z\n" + table(SLOPE),
        "Line 4\nElevation (ft);Distance (m)\n" + table(SLOPE[:, ::-1] / (0.3048, 1), ";").replace(".", ","),
    ],
    ids=range(8),
)
def test_files_of_electrodes(read, write, text):
    assert_uniform(read(protocol(), electrodes=write(text, "elec")), SLOPE)


def test_faults_of_electrodes_name_their_file(read, write):
    for text, message in (
        ("x,z\n0,0\n1,\n2,0\n", "line 3"),
        ("lat,lon\n1,2\n1,3\n1,4\n", "line 1: latitudes"),
    ):
        with pytest.raises(SurveyError, match=f"elec: {message}"):
            read(protocol(), electrodes=write(text, "elec"))


def test_protocol_columns(read):
    size, phase = np.abs(ohms(LINE, DIPOLES)), -np.linspace(1, 9, 24)
    for extra, known in (
        ([0.02 * size], 1),
        ([phase], 0),
        ([100 + 0 * size], 0),
        ([phase, 0.02 * size, -phase], 1),
    ):
        survey = read(protocol(*extra), electrodes=LINE)
        assert_uniform(survey)
        assert (survey.errors is not None) == known
        assert not known or np.allclose(survey.errors, 0.02 * np.abs(survey.values), equal_nan=True)


def test_protocol_strings(read, write):
    names = np.stack(np.divmod(DIPOLES - 1, 6), axis=2).reshape(-1, 8) + 1
    assert_uniform(read(protocol(abmn=names), electrodes=LINE))
    rows = [(f"{i // 6 + 1} {i % 6 + 1}", *point) for i, point in enumerate(LINE)][::-1]
    for text in ("label,x,y,z\n" + table(rows, ","), table(rows)):
        assert_uniform(read(protocol(abmn=names), electrodes=write(text, "elec")), LINE[::-1, ::2])


def test_a_protocol_of_two_times(write):
    assert len(read_series(write(protocol() * 2), electrodes=LINE)) == 2
    with pytest.raises(SurveyError, match="line 1: announces 24 readings, but 23"):
        read_survey(write(protocol().rsplit("\n", 2)[0]), electrodes=LINE)


def test_reciprocal_pairs_give_the_errors(read):
    abmn = np.vstack([DIPOLES, DIPOLES[:, [3, 2, 0, 1]]])  # the reciprocals have the other polarity too
    factors = np.r_[np.ones(24), 2, 1.1, np.full(22, 1.002)]
    survey = read(syscal(abmn=abmn, values=ohms(LINE, abmn) * factors))
    relative = np.sort((survey.errors / np.abs(survey.values))[np.isfinite(survey.values)])
    assert len(relative) == 46 and any("1 reciprocal pairs" in note for note in survey.notes)
    np.testing.assert_allclose(relative[-2:], [0.1 / 1.1, 0.1])
    assert relative[0] >= 0.01 - 1e-12 and relative[-3] < 0.03


def test_the_error_model_follows_the_noise(read):
    line = np.column_stack([np.arange(40.0), np.zeros((40, 2))])
    abmn = np.array([(a, a + 1, a + 1 + n, a + 2 + n) for n in range(1, 9) for a in range(1, 39 - n)])
    abmn = np.vstack([abmn, abmn[:, [2, 3, 0, 1]]])
    values = ohms(line, abmn) * (1 + 0.03 * np.random.default_rng(0).standard_normal(len(abmn)))
    survey = read(syscal(line, abmn, values=values))
    assert np.nanmin(survey.errors / np.abs(survey.values)) == pytest.approx(0.03, rel=0.2)


@pytest.mark.parametrize("bend", [0, 0.5])
def test_a_line_on_the_map(read, bend):
    across = bend * np.sin(np.pi * LINE[:, 0] / 22)
    points = np.column_stack(
        [5e5 - 0.6 * LINE[:, 0] + 0.8 * across, 6e6 + 0.8 * LINE[:, 0] + 0.6 * across, np.full(12, 40)]
    )
    survey = read(protocol(), electrodes=points)
    np.testing.assert_allclose(survey.electrodes, LINE[:, ::2], atol=0.03)
    np.testing.assert_allclose(survey.locate(survey.electrodes), points, rtol=0, atol=1e-6)


def test_level_ground_at_any_elevation(read):
    for level in (-2, 300):
        survey = read(unified(LINE + np.array([0, 0, level]), "x y z"))
        assert_uniform(survey)
        assert survey.surface is None and np.all(survey.positions[:, 2] == level)
    assert np.all(read(unified(LINE - (0, 0, 2), "x y z"), geometry="half-space").depths == 2)


def test_slight_relief_in_3d_is_levelled(read):
    grid = np.array([(x, y, 20 + 0.03 * x + 0.1 * (y == 1)) for y in range(3) for x in range(4)])
    survey = read(unified(grid, "x y z"))
    assert not survey.electrodes[:, 2].any() and "levelled" in survey.notes[0]
    np.testing.assert_allclose(survey.positions, grid)


def test_boreholes_under_a_hillside(read, write):
    points = np.vstack([SLOPE[:8], SLOPE[3] - np.outer(np.arange(1, 5), (0, 2))])
    flagged = write("x,z,buried\n" + table(np.column_stack([points, np.arange(12) > 7]), ","), "elec")
    for electrodes in (points, flagged):
        np.testing.assert_allclose(
            read(protocol(), electrodes=electrodes).depths, [0] * 8 + [2, 4, 6, 8], atol=1e-9
        )


def test_a_cliff_is_no_borehole(read):
    points = np.column_stack([np.r_[0:6, 5.3:11], np.r_[[10] * 6, [9] * 6]])
    assert not read(unified(points, "x z")).depths.any()


@pytest.mark.parametrize("axes", [[0, 1, 2], [2, 0, 1]])
def test_rings_round_a_column_are_refused(read, axes):
    angles = np.arange(8) * np.pi / 4
    points = np.array([(np.cos(t), np.sin(t), z) for z in range(3) for t in angles])[:, axes]
    with pytest.raises(SurveyError, match="rings round a column"):
        read(unified(points, "x y z"))


def test_a_roll_along_surveyed_twice(read):
    points = np.vstack([LINE, LINE[8:] + np.array([0.01, 0, 0])])
    abmn = np.where((DIPOLES > 8) & (DIPOLES[:, :1] > 5), DIPOLES + 4, DIPOLES)
    assert_uniform(read(unified(points, "x y z", abmn, values=ohms(LINE, DIPOLES))))


def test_absurd_errors(read):
    values = np.column_stack([ohms(LINE, DIPOLES), np.full(24, 3)])
    with pytest.warns(UserWarning, match="taken for per cent"):
        survey = read(unified(LINE, "x y z", column="r err", values=values))
    np.testing.assert_allclose(survey.errors, 0.03 * np.abs(survey.values))
    with pytest.warns(UserWarning, match="typically 300%"):
        read(unified(LINE, "x y z", column="r err/%", values=values * (1, 100)))


def test_a_survey_too_large_for_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr("inverse.eit.io.assemble.available_memory", lambda: 5e7)
    rng = np.random.default_rng(0)
    abmn = np.array([rng.choice(300, 4, replace=False) + 1 for _ in range(7000)])
    with pytest.raises(SurveyError, match=r"7000 readings on 300 electrodes needs about 0\.1 GB"):
        read(unified([(x, 0) for x in range(300)], "x z", abmn, values=np.ones(7000)))


@pytest.mark.parametrize(
    ("name", "electrodes", "values", "terrain"),
    [
        ("Luneplate_3cables.txt", 61, 815, False),
        ("dc-2d-borehole_protocol.dat", 32, 407, False),
        ("dc-2d-topo_syscal.csv", 24, 626, True),
        ("dc-2d_syscal.csv", 24, 344, False),
        ("lake.ohm", 48, 658, True),
        ("res2dinv-dd.dat", 61, 591, True),
        ("res2dinv-ipgeneral.dat", 35, 228, False),
        ("res2dinv_PoleDipole.DAT", 19, 162, False),
        ("slagdump.ohm", 38, 222, True),
        ("sting_2D_noIP.stg", 32, 694, False),
    ],
)
def test_field_profiles(shared_data, name, electrodes, values, terrain):
    folder = shared_data / "resistivity"
    positions = folder / (name.rsplit("_", 1)[0] + "_elec.csv")
    survey = read_survey(folder / name, electrodes=positions if positions.exists() else None)
    assert survey.electrodes.shape == (electrodes, 2)
    assert (np.isfinite(survey.values).sum(), survey.surface is not None) == (values, terrain)
