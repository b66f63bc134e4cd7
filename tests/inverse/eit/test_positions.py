"""Electrodes far away, and positions that come in a file of their own."""

import numpy as np
import pytest

from inverse.eit import SurveyError, read_survey

X = 2.0 * np.arange(12)
Z = 100 + np.sin(X / 8)
WENNER = [(a, a + 6, a + 2, a + 4) for a in X[:-3]]


@pytest.fixture
def read(tmp_path):
    """A Syscal export with these positions of a, b, m and n, and perhaps a table of true positions."""

    def read(rows=WENNER, table=None, header="", end="\n"):
        lines = [",".join(f"{x:.2f}" for x in (*row, 123.45, 100)) for row in rows]
        (tmp_path / "line.csv").write_text("\n".join(["Spa.1,Spa.2,Spa.3,Spa.4,Vp,In", *lines]) + end)
        if table is not None:
            np.savetxt(tmp_path / "gps.csv", np.column_stack(table), "%.6f", ",", header=header, comments="")
        return read_survey(tmp_path / "line.csv", electrodes=None if table is None else tmp_path / "gps.csv")

    return read


def test_the_current_pair_of_a_gradient_array_is_not_remote(read):
    survey = read([(-150, 150, x, x + 5) for x in range(-50, 50, 5)])
    assert not survey.remote and np.ptp(survey.electrodes[:, 0]) == 300


def test_numbered_positions_may_come_in_any_order(read):
    order = np.random.default_rng(0).permutation(12)
    table = np.arange(1, 13), 5e5 + 0.8 * X, 5e6 + 0.6 * X, Z
    shuffled, plain = (
        read(table=[c[o] for c in table], header="label,x,y,z") for o in (order, np.arange(12))
    )
    np.testing.assert_array_equal(shuffled.electrodes, plain.electrodes)
    np.testing.assert_array_equal(shuffled.currents, plain.currents)


def test_another_spacing_is_told_and_a_wrong_order_doubted(read):
    assert any("3.28 times as far" in note for note in read(table=(X / 0.3048, Z), header="x,z").notes)
    order = [*range(5), *range(6, 12), 5]
    with pytest.warns(UserWarning, match="check the order"):
        read(table=(500 + X[order], Z[order]), header="x,z")


def test_metres_that_look_like_labels_stay_metres(read):
    survey = read(table=(np.arange(1, 13), 0.02 * np.sin(3 * X), Z))
    assert np.ptp(survey.electrodes[:, 0]) == pytest.approx(11, abs=0.05)


@pytest.mark.parametrize(
    ("table", "message"),
    [((np.arange(12), X, Z), "labels or x"), ((8.5 + 1e-5 * X, 47.3 + 0 * X, Z), "latitudes")],
)
def test_unnamed_columns_that_mislead_are_refused(read, table, message):
    with pytest.raises(SurveyError, match=message):
        read(table=table)


def test_a_cut_in_the_last_number_draws_a_warning(read, tmp_path):
    read(end="")
    (tmp_path / "cut.csv").write_text((tmp_path / "line.csv").read_text()[:-4])
    with pytest.warns(UserWarning, match="cut short"):
        read_survey(tmp_path / "cut.csv")
