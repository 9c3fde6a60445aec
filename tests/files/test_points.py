import numpy as np
import pytest

import jaxsa

POINTS = [[1.5, -0.25, 3.0], [0.001, 20.0, -6.125]]
CLEAN = "1.5,-0.25,3.0\n0.001,20.0,-6.125\n"
XYZ = "2\ncomment\nAr 1.5 -0.25 3.0\nAr 0.001 20.0 -6.125\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, suffix=".csv", **options):
        path = tmp_path / f"start{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxsa.read_points(path, **options).tolist()

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("Positions in Å\nx,y,z\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n") + ",,,,\n\n",
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        "Run 7\n\n# made by hand\nx1,x2,x3\n" + CLEAN,
        "sep=;\nx;y;z\n" + SEMICOLONS,
        SEMICOLONS.replace(";", " "),
        SEMICOLONS.replace(";", "\t"),
        '"1,5","-0,25","3"\n"0,001","20","-6,125"\n',
        "1.5D+00 -2.5d-1 3.\n1.0-003 .2E2 -6.125\n",
        ",x,y,z\n0,1.5,-0.25,3.0\n1,0.001,20.0,-6.125\n",
        "z,y,x\n3.0,-0.25,1.5\n-6.125,20.0,0.001\n",
        "atom,x,y,z\nAr,1.5,-0.25,3.0\nAr,0.001,20.0,-6.125\n",
    ],
)
def test_tables(read, content):
    assert read(content) == POINTS


@pytest.mark.parametrize(
    "content",
    [
        XYZ,
        XYZ.replace("comment", "").replace("\n", "\r\n").encode("utf-8-sig"),
        XYZ.replace(".", ","),
        XYZ.replace("Ar", "18").replace("3.0", "0.3D1"),
        XYZ.replace("Ar ", "") + "\n\n",
        XYZ.replace("3.0", "3.0 9 9 9").replace("125", "125 9 9 9"),
    ],
)
def test_xyz(read, content):
    assert read(content, ".XYZ") == POINTS


def test_shapes(read):
    assert read(XYZ * 2, ".xyz") == [POINTS] * 2
    assert read("1 2 3", ".txt") == read("x\n1\n2\n3\n") == read("1,2,3") == [1, 2, 3]
    assert read("0,1,2\n3,4,5\n") == [[0, 1, 2], [3, 4, 5]]
    assert read("1,5\n2,5\n", decimal=",") == [1.5, 2.5]
    assert read("1,5\n2,5\n", decimal=".") == [[1, 5], [2, 5]]
    assert read("1,500;2\n", decimal=",") == [1.5, 2]


@pytest.mark.parametrize(
    ("content", "suffix", "message"),
    [
        ("1,5\n2,5\n", ".csv", "line 1: its comma may part two numbers"),
        ("1,500;2\n", ".csv", "may be in thousands"),
        ("1,5;2.5\n", ".csv", "another decimal mark"),
        ("1.234,5;2\n", ".csv", "'1.234,5' is not a finite number"),
        ("0,1,2\n" + CLEAN, ".csv", "line 1: this may be a header"),
        (CLEAN.replace("-0.25", "-O.25"), ".csv", "line 1: '-O.25' is not"),
        (CLEAN.replace("20.0", ""), ".csv", "line 2: a value is missing"),
        (CLEAN.replace("1.5", "nan"), ".csv", "line 1: 'nan'"),
        (CLEAN + "1,2\n", ".csv", "line 3: it has 2 values"),
        (CLEAN + "Total,1,2\n", ".csv", "line 3: 'Total'"),
        ("Ar,1.5,2,3\nAr,4,5,6\nTotal,5.5,7,9\n", ".csv", "line 3: 'Total' marks a summary"),
        (CLEAN.replace("1.5", "#DIV/0!"), ".csv", "line 1: '#DIV/0!'"),
        (CLEAN.replace("0.001", "#N/A"), ".csv", "line 2: '#N/A'"),
        ("x,y,z\n1.5,2,\n3,4,\n", ".csv", "the header names"),
        ("x,y\n", ".csv", "no rows of numbers"),
        (b"PK\3\4", ".csv", "save it as CSV"),
        (XYZ.replace("comment\n", ""), ".xyz", "counts 2 atoms, but 1"),
        ("1" + XYZ[1:], ".xyz", "line 4: expected a frame's count"),
        (XYZ.replace(" 3.0", ""), ".xyz", "line 3: expected an element and three"),
        (
            XYZ.replace("comment", "Properties=species:S:1:mass:R:1:pos:R:3"),
            ".xyz",
            "Properties names 5",
        ),
        (CLEAN, ".npy", "not a plain array"),
        (CLEAN, ".xlsx", "unknown kind of start file"),
    ],
)
def test_doubtful_files_name_the_cause(read, content, suffix, message):
    with pytest.raises(ValueError, match=message):
        read(content, suffix)


def test_npy_never_unpickles(tmp_path):
    path = tmp_path / "start.npy"
    np.save(path, np.array(POINTS).astype(">f8", order="F"))
    assert jaxsa.read_points(path).tolist() == POINTS
    np.save(path, np.array([{}], object))
    with pytest.raises(ValueError, match="not a plain array"):
        jaxsa.read_points(path)


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z,element\n1.5,2,3,Ar\n4,5,6,Kr\n",
        "X;Y;Z;note\n1,5;2;3;the first atom of the ring\n4;5;6;\n",
        'z,name,x,y,charge\nÅ,,Å,Å,e\n3,"Ar, left",1.5,2,0.1\n6,Kr,4,5,0.2\n',
        "id x y z note\n1 1.5 2 3 on the surface\n2 4 5 6 inside\n",
    ],
)
def test_columns_headed_x_y_z_are_read_beside_a_column_of_text(text, tmp_path):
    (tmp_path / "start.csv").write_text(text, "utf-8")
    assert jaxsa.read_points(tmp_path / "start.csv").tolist() == [[1.5, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("row", ["4,5,Kr", "4,,6,Kr", "4,5,5,6,Kr"])
def test_a_slipped_row_beside_text_is_refused(row, tmp_path):
    (tmp_path / "start.csv").write_text(f"x,y,z,element\n1.5,2,3,Ar\n1.5,2,3,Ar\n{row}\n")
    with pytest.raises(ValueError, match="line 4"):
        jaxsa.read_points(tmp_path / "start.csv")
