"""Plain frames of a tank."""

import numpy as np
import pytest
from scipy.io import savemat

from inverse.eit import Survey, SurveyError, read_series, read_survey, reconstruct, simulate

pytestmark = pytest.mark.filterwarnings("error:the skip may be")  # all of these are adjacent


def tank(count=16, body=0.1):
    """Voltages by drive and pair, with a body on the right; electrode 1 is on top, and 2 to its right."""
    angles = 2 * np.pi * np.arange(count) / count
    pairs = np.eye(count) - np.roll(np.eye(count), 1, axis=0)
    ring = np.column_stack([np.sin(angles), np.cos(angles)])
    plan = Survey(ring, pairs, pairs, np.ones((count, count)), electrode_width=np.pi / 2 / count)
    return simulate(plan, lambda x, y: np.where(np.hypot(x - 0.5, y) < 0.3, body, 1.0), cells=24)


def free(count=16):
    apart = (np.arange(count) - np.arange(count)[:, None]) % count
    return (apart > 1) & (apart < count - 1)


def rotating(table, start=2, width=13):
    return np.array([np.roll(row, -drive - start)[:width] for drive, row in enumerate(table)])


def voltages(survey):
    """With the polarity of `tank`, whichever the patterns have."""
    signs = np.outer(np.diag(survey.currents), np.diag(survey.measurements))
    return (survey.values * signs)[free(len(signs))]


@pytest.fixture(scope="module")
def full():
    return tank()


@pytest.fixture(scope="module")
def empty():
    return tank(body=1.0)


@pytest.fixture
def save(tmp_path):
    def save(data, kind="csv", **options):
        path = tmp_path / "frames"
        with path.open("wb") as file:
            if kind == "csv":
                np.savetxt(file, data, **{"delimiter": ",", "comments": ""} | options)
            elif kind == "npy":
                np.save(file, data)
            elif kind == "npz":
                np.savez(file, **data)
            else:
                savemat(file, data if isinstance(data, dict) else {"v": data})
        return path

    return save


@pytest.mark.parametrize("kind", ["csv", "npy", "mat"])
@pytest.mark.parametrize(
    "written",
    [
        lambda v: v.ravel(),
        lambda v: v,
        lambda v: v[free()],
        lambda v: v[free()][None],
        lambda v: -v[free()],
        lambda v: np.abs(v).ravel(),
        lambda v: v[free()] * np.exp(1.5j),
        lambda v: rotating(v),
        lambda v: rotating(v).T,
        lambda v: rotating(v).ravel(),
        lambda v: rotating(v).T.ravel(),
        lambda v: rotating(v, 0, 16).ravel(),
        lambda v: rotating(v, 2, 16).ravel(),
        lambda v: np.where(free(), v, 0).ravel(),
        lambda v: np.column_stack([0.8 * v[free()], -0.6 * v[free()]]),
    ],
)
def test_one_frame_however_it_is_written(save, full, written, kind):
    survey = read_survey(save(written(full), kind))
    np.testing.assert_allclose(voltages(survey), full[free()])
    assert np.isnan(survey.values[~free()]).all() and survey.reference is None


@pytest.mark.parametrize("count", [8, 32])
def test_other_numbers_of_electrodes(save, count):
    table = tank(count)
    for frame in (table.ravel(), table[free(count)], rotating(table, 2, count - 3).ravel()):
        np.testing.assert_allclose(voltages(read_survey(save(frame))), table[free(count)])


@pytest.mark.parametrize("count", [3, 4, 16, 40, 64])
@pytest.mark.parametrize("written", [np.array, np.transpose, np.ravel, lambda v: v.reshape(-1, 16, 13)])
def test_a_series(save, full, written, count):
    frames = full[free()] * np.linspace(1, 1.1, count)[:, None]
    path = save(written(frames), "npy")
    np.testing.assert_allclose([voltages(survey) for survey in read_series(path)], frames)
    with pytest.raises(SurveyError, match=f"holds {count} frames.*read_series"):
        read_survey(path)


def test_times_and_row_numbers_are_no_frames(save, full):
    frame = full[free()]
    assert len(read_series(save(np.column_stack([np.arange(5) / 30, np.tile(frame, (5, 1))])))) == 5
    survey = read_survey(save(np.column_stack([np.arange(208), frame]), header=",0"))
    np.testing.assert_allclose(voltages(survey), frame)


def test_decimal_commas_in_one_column(tmp_path, full):
    (tmp_path / "v").write_text("\n".join(f"{value:.9f}".replace(".", ",") for value in full[free()]))
    np.testing.assert_allclose(voltages(read_survey(tmp_path / "v")), full[free()], atol=1e-9)


def test_a_file_with_its_own_reference(save, full, empty):
    after, before = full[free()], empty[free()]
    parts = np.column_stack([0.8 * before, 0.6 * before, 0.8 * after, 0.6 * after])
    for data, kind, options in (
        (parts, "csv", {}),
        (np.column_stack([before, before, after, after]) / np.sqrt(2), "csv", {}),
        (parts[:, ::-1], "csv", {"header": "target_im,target_re,ref_im,ref_re"}),
        (np.column_stack([before, after]), "csv", {}),
        (np.column_stack([after, before]), "csv", {"header": "object,saline"}),
        ({"vi": after, "vh": before, "index": np.arange(208), "about": "a tank"}, "mat", {}),
        ({"data": {"meas": after}, "homogeneous": {"meas": before}}, "mat", {}),
        ({"v1": after, "v0": before}, "npz", {}),
    ):
        survey = read_survey(save(data, kind, **options))
        np.testing.assert_allclose([voltages(survey), voltages(survey.reference)], [after, before])
    (body,) = reconstruct(survey, reference=survey.reference, cells=20).bodies
    assert body.kind == "resistive" and np.allclose(body.centre, (0.5, 0), atol=0.1)


def test_a_complex_frame_is_the_same_alone_as_beside_its_reference(save, full, empty):
    after, before = ((table[free()] + 0.003j) * np.exp(0.4j) for table in (full, empty))
    both = read_survey(save({"ref": before, "target": after}, "mat"))
    for survey, frame in ((both, after), (both.reference, before)):
        np.testing.assert_array_equal(survey.values, read_survey(save(frame, "npy")).values)


def test_columns_can_be_named(save, full):
    path = save(np.tile(full[free()], (4, 1)).T)
    for columns, count in (("frames", 4), ("re-im", 2), ("reference-frames", 3), ("reference-re-im", 1)):
        series = read_series(path, columns=columns)
        assert (len(series), series[0].reference is not None) == (count, "reference" in columns)


def test_an_unclear_order_is_asked_for(save):
    frame = np.random.default_rng(0).uniform(1, 2, 208)
    with pytest.raises(SurveyError, match=r"--order.*fixed or rotating"):
        read_survey(save(frame))
    with pytest.warns(UserWarning, match="not like a tank's"):
        np.testing.assert_allclose(read_survey(save(frame), order="fixed").values[free()], frame)
    with pytest.warns(UserWarning, match="not like a tank's"):
        np.testing.assert_allclose(rotating(read_survey(save(frame), order="rotating").values).ravel(), frame)


def test_electrodes_give_the_ring(save):
    angles = np.arange(12) * np.pi / 6
    ring = np.column_stack([0.2 * np.cos(angles), 0.1 * np.sin(angles), np.full(12, 0.05)])
    survey = read_survey(save(tank(12)[free(12)]), electrodes=ring)
    np.testing.assert_allclose(survey.electrodes, ring[:, :2])


def test_trigonometric_patterns(save):
    theta = 2 * np.pi * np.arange(1, 33) / 32
    waves = np.array([np.cos(i * theta) if i <= 16 else np.sin((i - 16) * theta) for i in range(1, 32)])
    values = waves / np.r_[1:17, 1:16][:, None]
    survey = read_survey(save({"homog": values.ravel() + 3, "phantom": 1.2 * values.ravel() - 1}, "mat"))
    np.testing.assert_allclose([survey.currents.T, survey.values / 1.2], [waves, values], atol=1e-12)
    np.testing.assert_allclose(survey.electrodes[[31, 7]], [(0, 1), (1, 0)], atol=1e-12)
    np.testing.assert_allclose(survey.electrode_width, 1 / 6)


def test_faults(save, full):
    with pytest.raises(SurveyError, match=r"line 200: the table ends with 200 rows.*208"):
        read_survey(save(full[free()][:200]))
    with pytest.raises(SurveyError, match="pickled"):
        read_survey(save(np.array([{}], object), "npy"))
    with pytest.raises(SurveyError, match=r"208 or 256 values for 16 electrodes, but found \(7, 9\)"):
        read_survey(save(np.ones((7, 9)), "npy"))
    path = save(full, "npy")
    with pytest.raises(SurveyError, match="order: expected one of"):
        read_survey(path, order="spiral")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(SurveyError, match="damaged"):
        read_survey(path)


@pytest.mark.parametrize(
    ("name", "frames", "order"),
    [
        ("iirc_data_2006.mat", 100, "fixed"),
        ("pyeidors_1metal.csv", 1, "rotating"),
        ("pyeidors_1metal_5plastic.csv", 1, "rotating"),
        ("Rensselaer_EIT_Phantom.mat", 1, "trigonometric"),
    ],
)
def test_measured_tanks(shared_data, name, frames, order):
    series = read_series(shared_data / "tanks" / name)
    assert len(series) == frames and order in series[0].notes[0] and all(s.reference for s in series)
