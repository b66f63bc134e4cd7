import numpy as np
import pytest

from denoise.files.source import open_source

VALUES = [1.5, -0.25, 12.75, 3.5, 0.125, 7.5, 2.25, 9.5]
ROWS = "".join(f"{n},{value}\n" for n, value in enumerate(VALUES))
CLEAN = "time,level\n" + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "no header": ROWS.encode(),
    "title": ("Run 7, second try\n\n" + CLEAN).encode(),
    "padded title": ("Run 7,\n" + CLEAN).encode(),
    "settings": ("Rate,1000\nGain,2\n" + CLEAN).encode(),
    "units": ("time,level\ns,µV\n" + ROWS).encode("cp1252"),
    "comments": ("# time,level\n" + ROWS.replace("3,", "# pause\n3,")).encode(),
    "pandas": ("0,1\n" + ROWS).encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "bare utf-16": CLEAN.encode("utf-16-be"),
    "semicolons": GERMAN.encode(),
    "declared": ("sep=;\n" + GERMAN).encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "blank rows": (CLEAN.replace("3,", "\n,\n3,") + "\n\n").encode(),
    "no last newline": CLEAN.strip().encode(),
    "spaces": CLEAN.replace(",", "   ").replace("\n", " \n ").encode(),
    "quoted": "".join(f'"{n}","{str(v).replace(".", ",")}"\n' for n, v in enumerate(VALUES)).encode(),
    "text": "".join(f'2024-01-0{n + 1},"a, ""b""\nc", {v}\n' for n, v in enumerate(VALUES)).encode(),
    "one column": ("level\n" + "\n".join(map(str, VALUES)).replace(".", ",")).encode(),
    "footer": (CLEAN + "Total,36.875\n").encode(),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "a.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def values(path, **options):
    return open_source(path, **options).read()[0].tolist()


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_signal_and_is_kept(save, rewrite, name):
    path = save(SAVED[name])
    assert values(path) == VALUES
    out, _ = rewrite(path, change=lambda signal: np.where(signal == 12.75, 14.75, signal))
    changed = [(a, b) for a, b in zip(SAVED[name], out.read_bytes(), strict=True) if a != b]
    assert changed == [(ord("2"), ord("4"))]


def test_missing_cells_stay_as_they_are(save, rewrite):
    path = save("t,v\n0,1\n1,\n2,NA\n3,5\n4,#N/A\n5\n6,2\n")
    assert np.array_equal(values(path), [1, np.nan, np.nan, 5, np.nan, np.nan, 2], equal_nan=True)
    out, _ = rewrite(path, change=lambda signal: signal + 1 / 3)
    assert out.read_text() == "t,v\n0,1.3333333\n1,\n2,NA\n3,5.3333333\n4,#N/A\n5\n6,2.3333333\n"


def test_columns_by_name_or_number(save):
    path = save("t,Left ear,right\n0,1,5\n1,3,4\n2,2,6\n")
    assert values(path, columns=["left ear"]) == values(path, columns=["2"]) == [1, 3, 2]
    with pytest.raises(ValueError, match=r"--column: 1 \(t\), 2 \(Left ear\), 3 \(right\)"):
        values(path)
    with pytest.raises(ValueError, match="no column '0'"):
        values(path, columns=["0"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("v;w\n1.234,5;a\n999,5;b\n", [1234.5, 999.5]),
        ('v,w\n"1,234.5",a\n999.5,b\n', [1234.5, 999.5]),
        ("v;w\n1\u202f234,5;a\n−2;b\n", [1234.5, -2]),
        ("v;w\n1,234;a\n2,345;b\n", [1.234, 2.345]),
        ("0,5\n1,7\n2,4\n3,9\n4,2\n5,6\n", [5, 7, 4, 9, 2, 6]),
        ("3,5\n1,07\n2,4\n3,09\n", [3.5, 1.07, 2.4, 3.09]),
    ],
)
def test_decimal_marks_and_thousands(save, text, expected):
    assert values(save(text)) == expected


@pytest.mark.parametrize("text", ["3,5\n1,7\n2,4\n3,9\n", 'v,w\n"1,234",a\n999,b\n', "v;w\n1.234;a\n999;b\n"])
def test_an_ambiguous_number_is_not_guessed(save, text):
    with pytest.raises(ValueError, match="--decimal"):
        values(save(text))
    assert len(values(save(text), decimal=",")) in (2, 4)


def test_a_bad_cell_is_named(save):
    with pytest.raises(ValueError, match=r"line 5, column 2 \(level\): '3.5x' is not a number"):
        values(save(CLEAN.replace("3.5", "3.5x")))


@pytest.mark.parametrize("text", ["\n\n", "time,level\n", "a,b\nc,d\n", "PK\3\4\0\0\0\0"])
def test_no_numbers_is_an_error(save, text):
    with pytest.raises(ValueError, match="table"):
        values(save(text))


def test_npy_columns_and_fields(tmp_path, rewrite):
    table = np.arange(12.0).reshape(4, 3)
    np.save(tmp_path / "a.npy", table)
    out, _ = rewrite(tmp_path / "a.npy", change=np.negative, columns=["2"])
    assert np.array_equal(np.load(out), table * [1, -1, 1])
    assert "other columns" in rewrite(tmp_path / "a.npy", ".csv", columns=["2"])[1]
    np.save(tmp_path / "a.npy", np.array([("a", 1.0), ("b", 2.0)], [("name", "U1"), ("v", ">f4")]))
    out, _ = rewrite(tmp_path / "a.npy", change=np.negative, columns=["v"])
    assert np.load(out).tolist() == [("a", -1), ("b", -2)]


def test_a_time_column_is_not_chosen_for_want_of_another(save):
    with pytest.raises(ValueError, match="--column"):
        values(save("t,v\n" + "".join(f"{t / 10},{t % 3}.5%\n" for t in range(20))))
