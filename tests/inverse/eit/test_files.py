import numpy as np
import pytest
from scipy.io import savemat

from inverse.eit import Survey, SurveyError, read_survey, reconstruct, simulate
from inverse.eit import io as formats

PLAIN = """5
# x z
0 0
1 0
2 0
3 0
4 0
3
# a b m n r err
1 4 2 3 2.0 0.02
1 2 3 4 -0.5 0.04
1 0 5 0 0.25 0.02
"""
REORDERED = """# a survey, x marks the spot
5# electrodes
#Z\tX
0 0
0 1 # a note
0 2

0 3
0 4
3# data
# measured by a team
#ERR/%  N M  B A  U/mV I/A
2 3 2 4 1 200 0.1
4 4 3 2 1 -50 0.1
2 0 5 0 1 25 0.1
0
"""
APPARENT = PLAIN.replace(" r ", " rhoa ").replace("2.0", f"{4 * np.pi}").replace("-0.5", f"{3 * np.pi}")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "survey.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_survey(path, **options)

    return read


def unified(points, names="x z", rows=((1, 2, 3, 4, -1.0),)):
    lines = [len(points), f"# {names}", *points, len(rows), "# a b m n r", *rows]
    return "\n".join(" ".join(map(str, line)) if np.ndim(line) else str(line) for line in lines)


def test_values_land_on_their_patterns(read):
    survey = read(PLAIN)
    drive = np.flatnonzero(np.all(survey.currents.T == [1, -1, 0, 0, 0], axis=1))
    sense = np.flatnonzero(np.all(survey.measurements.T == [0, 0, 1, -1, 0], axis=1))
    assert (survey.values[drive, sense], survey.errors[drive, sense]) == (-0.5, 0.02)
    assert (survey.geometry, survey.remote, survey.electrodes.shape) == ("half-space", True, (5, 2))


@pytest.mark.parametrize(
    "content",
    [
        REORDERED,
        APPARENT.replace("0.25", f"{2 * np.pi}"),  # the second row's geometric factor is −6π
        b"\xef\xbb\xbf" + PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.split("# a")[0] + "#a b m n rhoa k err\n1 4 2 3 4 2 .02\n1 2 3 4 2 4 .04\n1 0 5 0 1 4 .02",
        PLAIN.replace("\n", "\r"),
        PLAIN.encode("utf-16"),
        ("# Gelände\n" + PLAIN).encode("cp1252"),
        PLAIN.replace("x z", "x y"),
        PLAIN.replace(" 0\n", " 312.5\n"),
        PLAIN.replace(" 0\n", " 0 0\n").replace("x z", "x y z"),
        PLAIN + "2\n# x z\n-5 0\n9 0\n",
    ],
)
def test_the_same_survey_written_otherwise(read, content):
    plain, other = read(PLAIN), read(content)
    for name in ("electrodes", "currents", "measurements", "values", "errors"):
        np.testing.assert_allclose(getattr(other, name), getattr(plain, name), atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 2 3 4", "1 2 3 6", "line 11: electrode n = 6 is out of range"),
        ("1 2 3 4", "1 -2 3 4", "line 11: electrode b = -2 is out of range"),
        ("1 2 3 4", "1 1 3 4", "line 11: a and b are the same"),
        ("5\n#", "6\n#", "line 1: announces 6 electrodes, but 5 rows"),
        ("3\n#", "2\n#", "line 8: announces 2 data, but 3 rows"),
        ("-0.5 0.04", "-0.5", "line 11: 5 values"),
        ("-0.5", "-0,5", "line 11: '-0,5' is not a number"),
        ("0.04", "-0.04", "line 11: err is negative"),
        (" r ", " ip ", "no values"),
        ("# a b m n r err\n", "", "line 9: expected a line above it"),
        ("\n1 0\n", "\n0 0\n", "numbers 1 and 2 are at the same place"),
        ("0.25 0.02\n", "0.25 0.02\n2\n0 0\n4 5\n", "line 15: the height changes by 5 m in 4 m"),
        (PLAIN, "", "ends before the number of electrodes"),
        (PLAIN, "\0\1", "not a survey"),
    ],
)
def test_faults_name_their_place(read, old, new, message):
    with pytest.raises(SurveyError, match=f"survey.dat: .*{message}"):
        read(PLAIN.replace(old, new))


TWO_HOLES = [(x, -z) for x in (0, 5) for z in range(1, 9)]
GRID = [(x, y) for x in range(4) for y in range(4)]
HILL = [(x, 100 + 3 * np.sin(x / 4)) for x in range(13)]


@pytest.mark.parametrize(
    ("points", "names", "dimensions", "deepest"),
    [
        (TWO_HOLES, "x z", 2, -8),
        (TWO_HOLES, "x y", 2, -8),
        ([(x + 0.01 * z**2, z) for x, z in TWO_HOLES], "x z", 2, -8),
        ([(x, 0, z) for x, z in TWO_HOLES], "x y z", 2, -8),
        (TWO_HOLES + [(x, 0) for x in range(6)], "x z", 2, -8),
        ([(x, y, z) for x, z in TWO_HOLES for y in (0, 5)], "x y z", 3, -8),
        (GRID, "x y", 3, 0),
        ([(x, -y) for x, y in GRID], "x y", 3, 0),
        ([(x, y, 0) for x in range(9) for y in (0, 1)], "x y z", 3, 0),
        ([(5e5 + 3 * t, 6e6 + 4 * t, 20) for t in range(8)], "x y z", 2, 0),
    ],
)
def test_ground_layouts(read, points, names, dimensions, deepest):
    survey = read(unified(points, names))
    assert (survey.geometry, survey.electrodes.shape[1]) == ("half-space", dimensions)
    assert survey.electrodes[:, -1].min() == deepest
    assert np.linalg.norm(survey.electrodes[0] - survey.electrodes[-1]) == pytest.approx(
        np.linalg.norm(np.subtract(points[0], points[-1]))
    )


@pytest.mark.parametrize(
    ("points", "names"), [(HILL, "x z"), (HILL, "x y"), ([(x, -0.2 * x) for x in range(9)], "x z")]
)
def test_a_profile_keeps_its_topography(read, points, names):
    survey = read(unified(points, names))
    np.testing.assert_allclose(survey.electrodes, points)
    np.testing.assert_allclose(survey.surface, points)


def test_topography_in_3d_is_refused(read):
    with pytest.raises(SurveyError, match="topography is not supported"):
        read(unified([(x, y, x / 5) for x, y in GRID], "x y z"))


@pytest.mark.parametrize("geometry", ["outline", "prism"])
@pytest.mark.parametrize("sigma", [0.01, 100])
def test_the_voltages_tell_a_slice_from_a_trunk(read, ring, geometry, sigma):
    plan = ring(geometry=geometry)
    values = simulate(plan, lambda x, y: np.where(np.hypot(x - 0.2, y) < 0.45, sigma, 1.0), cells=20)
    rows = [(a + 1, (a + 1) % 16 + 1, m + 1, (m + 1) % 16 + 1, values[a, m]) for a, m in np.ndindex(16, 16)]
    assert read(unified(plan.electrodes, "x y", rows)).geometry == geometry


def tank_file(path, count, names, flat, **changes):
    pairs = np.eye(count) - np.roll(np.eye(count), 1, axis=0)
    voltages = np.arange(1.0, 3 * count + 1).reshape(3, count)
    fields = dict(zip(names, (pairs[:, :3], pairs, voltages.reshape(-1, 1) if flat else voltages.T)))
    savemat(path, fields | changes, appendmat=False)
    return path


@pytest.mark.parametrize(
    ("count", "names", "flat", "side"),
    [
        (32, ("Inj", "Mpat", "Uel"), True, -1),
        (32, ("Injref", "Mpat", "Uelref"), True, -1),
        (16, ("CurrentPattern", "MeasPattern", "Uel"), False, 1),
    ],
)
def test_tank_layouts_are_told_by_content(tmp_path, count, names, flat, side):
    survey = read_survey(tank_file(str(tmp_path / "tank.dat"), count, names, flat))
    assert survey.values[1, 2] == count + 3
    assert survey.electrodes[:, 1].argmax() == 0 and np.sign(survey.electrodes[1, 0]) == side


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Inj": np.eye(32, 3)}, "Inj: the currents of pattern 1 sum to 1"),
        ({"Uel": np.ones((95, 1))}, "Uel: expected 32 channels"),
        ({"Mpat": np.ones((16, 32))}, "Mpat: expected a row for each of 32"),
        ({"Uel": "text"}, "Uel: expected a matrix"),
    ],
)
def test_tank_faults_name_the_field(tmp_path, changes, message):
    with pytest.raises(SurveyError, match=message):
        read_survey(tank_file(str(tmp_path / "tank.mat"), 32, ("Inj", "Mpat", "Uel"), True, **changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"currents": np.eye(16)}, "currents: the currents of pattern 1 sum to 1"),
        ({"values": np.ones((16, 15))}, r"values: expected shape \(16, 16\)"),
        ({"values": np.full((16, 16), np.nan)}, "values: every measurement"),
        ({"errors": 0}, "errors: must be positive"),
        ({"geometry": "half-space"}, "topography"),
        ({"remote": True}, "remote"),
    ],
)
def test_arrays_are_checked(ring, changes, message):
    fields = {name: getattr(ring(), name) for name in ("electrodes", "currents", "measurements", "values")}
    with pytest.raises(SurveyError, match=message):
        Survey(**fields | changes)


def test_a_reference_must_have_the_same_layout(ring, measure):
    survey = measure(ring(), lambda x, y: 1.0, 12)
    skipping = np.eye(16) - np.roll(np.eye(16), 2, axis=0)
    for reference, message in (
        (ring(np.arange(8) * np.pi / 4), "8 electrodes"),
        (ring(-np.arange(16) * np.pi / 8), "electrodes: number 2 has moved"),
        (Survey(survey.electrodes, skipping, survey.measurements, survey.values), "currents: it lacks"),
    ):
        with pytest.raises(SurveyError, match=f"reference: another layout: {message}"):
            reconstruct(survey, reference=reference)
    reordered = Survey(
        survey.electrodes, -2 * survey.currents[:, ::-1], survey.measurements, -2 * survey.values[::-1]
    )
    assert reconstruct(survey, reference=reordered, cells=12).misfit < 1e-6


def test_a_new_format_is_one_row(tmp_path, monkeypatch):
    def parse(content, geometry):
        rows = np.loadtxt(content.decode().splitlines()[1:], ndmin=2)
        line = [(x, 0) for x in range(4)]
        return Survey.from_quadrupoles(line, rows[:, :4], rows[:, 4], geometry=geometry or "half-space")

    row = formats.SurveyFormat("a list of readings", lambda content: content.startswith(b"READINGS"), parse)
    monkeypatch.setattr(formats, "FORMATS", [row, *formats.FORMATS])
    path = tmp_path / "line.txt"
    path.write_text("READINGS\n1 4 2 3 2.5\n")
    assert read_survey(path).values.tolist() == [[2.5]]
    path.write_text("READINGS\n1 9 2 3 2.5\n")
    with pytest.raises(SurveyError, match=r"line\.txt: abmn: row 1"):
        read_survey(path)
    path.write_bytes(b"\0")
    with pytest.raises(SurveyError, match=r"expected a list of readings or a MATLAB 5 file or .* or text"):
        read_survey(path)
