import json

import numpy as np
import pytest

import jaxsa
from jaxsa._cli import sweep_file
from jaxsa._cli.main import main
from tests.stored import stored_grid
from tests.support import ROOT, assert_identical

STORED = """
[problem]
name = "lennard_jones"
n = 4

[grid]
sigma2 = [0.01, 0.1]
chains = 3
steps = 600
seed = 7
trace_every = 100
trace = ["energy", "best_energy", "acceptance", "x"]

[schedule]
name = "geometric"
start = 0.5
end = 0.05

[move]
name = "adaptive_weights"
move = {name = "adaptive", per_site = true}
"""
MODEL = """
import jax.numpy as jnp, numpy as np, jaxsa
def bowl(x, centre): return jnp.sum((x - centre) ** 2)
def plain(x): return np.sum(np.abs(x))
def pair(r2): return r2
def broken(x): return 1 / 0
ready = jaxsa.problems.rastrigin(2)
def cooling(step): return 1 / (1 + step)
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "run.toml").write_text(STORED)
    return tmp_path / "run.toml"


@pytest.fixture
def command(capsys):
    def command(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        out, err = capsys.readouterr()
        if status:
            assert err.startswith("jaxsa: error: ")
            assert err.count("\n") == 1
        return err if status else out

    return command


@pytest.mark.slow
def test_sweep_show_and_plot(file, command):
    output, expected = file.with_suffix(".nc"), jaxsa.sweep(stored_grid())
    estimate = command("sweep", file, "--dry-run")
    assert all(
        word in estimate for word in ("2 of 3 chains", "1 (local)", "kB", "proposals a second")
    )
    assert not output.exists()
    assert command("sweep", file, "--quiet").startswith(repr(expected))
    assert_identical(jaxsa.load(output), expected)
    assert command("show", output).strip() == repr(expected)
    assert json.loads(command("show", output, "--settings")) == expected.settings

    table, cluster = file.with_suffix(".csv"), file.with_suffix(".xyz")
    for arguments in (
        ["show", output, "--csv", table, "--xyz", cluster],
        ["plot", output, "--trace"],
    ):
        command(*arguments)
        assert "--force" in command(*arguments, status=1)
        command(*arguments, "--force")
    assert table.read_text().startswith("d,sigma2")
    assert cluster.read_text().startswith("4\n")
    assert file.with_suffix(".png").read_bytes().startswith(b"\x89PNG")

    file.write_text(STORED.replace("seed = 7", "seed = 8"))
    assert "seed was 7 and is 8" in command("sweep", file, status=1)
    assert_identical(jaxsa.load(output), expected)
    faulty = file.with_name("faulty.toml")
    faulty.write_text(f"{STORED}[run]\nthreads = 0\noutput = 'run.nc'")
    command("sweep", faulty, "--force", status=1)
    assert output.exists()
    command("sweep", file, "--force", "--quiet")
    assert jaxsa.load(output).settings["seed"] == 8


def described(file, problem, grid="", schedule='name = "constant", temperature = 1'):
    file.write_text(f"problem = {{{problem}}}\ngrid = {{{grid}}}\nschedule = {{{schedule}}}\n")
    return sweep_file.read(file).grid


@pytest.mark.slow
def test_a_users_own_functions_and_starts_are_found_beside_the_file(file):
    (file.parent / "in").mkdir()
    (file.parent / "in" / "start.csv").write_text("x;y\r\n0,5;2\r\n")
    (file.parent / "many.txt").write_text("1,5 2\n3 4\n0 1\n")
    own = described(
        file, r"name = 'model.py:bowl', x0 = 'in\start.csv', args = [[1, 1]], bounds = [0, inf]"
    )
    assert own.problem(own.problem.x0) == 1.25
    assert (
        described(file, 'name = "model.py:plain", x0 = [1, -2], numpy = true').problem([1, -2]) == 3
    )
    cluster = described(file, 'name = "model.py:pair", terms = "pairwise", n = 2').problem
    assert cluster([[0, 0, 0], [0, 0, 2]]) == 4
    grid = described(
        file,
        'name = "model.py:ready"',
        'starts = {file = "many.txt", decimal = ","}, '
        "sigma2 = {temperature = [1, 2], sigma2 = [3, 4]}",
        'name = "model.py:cooling"',
    )
    assert grid.starts.tolist() == [[1.5, 2], [3, 4], [0, 1]]
    assert (grid.schedule(3), grid.curve(1)) == pytest.approx((0.25, 3))


def test_a_table_of_cooperation(file):
    file.write_text(STORED + '[cooperation]\nname = "replica_exchange"\nladder = [1, 2, 5]\n')
    assert sweep_file.read(file).grid.cooperation.ladder.tolist() == [1, 2, 5]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows(file, encoding):
    clean = sweep_file.read(file).grid
    file.write_bytes(STORED.replace("\n", "\r\n").encode(encoding))
    assert repr(sweep_file.read(file).grid) == repr(clean)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("chains", "chians", "unknown key 'chians' in [grid]; did you mean 'chains'?"),
        ("[grid]", "[gird]", "did you mean 'grid'?"),
        ("seed", "time_limit", "it belongs under [run]"),
        ("[grid]", "", "it belongs under [grid]"),
        ("end =", "ende =", "did you mean 'end'?"),
        ("end = 0.05", "", "needs the key 'end'"),
        ("n = 4", "", "needs the key 'n'"),
        ("per_site", "persite", "did you mean 'per_site'?"),
        ("true", '"false"', "per_site must be"),
        ("lennard_jones", "lennard-jones", "did you mean 'lennard_jones'?"),
        ("0.5", "0,5", "not valid TOML"),
        ("steps = 600", 'steps = "600"', "steps must be a whole number"),
        ('"lennard_jones"\nn = 4', '"model.py:bwol"', "did you mean 'bowl'?"),
        ('"lennard_jones"\nn = 4', '"other.py:f"', "other.py: No such file"),
        (
            '"lennard_jones"\nn = 4',
            '"model.py:broken"\nx0 = [1]',
            "model.py, line 6: ZeroDivisionError",
        ),
        ('"lennard_jones"\nn = 4', '"model.py:plain"\nx0 = [1]', "numpy = true"),
        ("n = 4", 'n = 4\nx0 = "in\\new.csv"', "backslash"),
        ("n = 4", 'n = 4\nx0 = "missing.xyz"', "missing.xyz: No such file"),
        ("chains = 3", "chains = 2_000_000_000", "of memory"),
    ],
)
def test_errors_are_one_line(file, command, old, new, message):
    file.write_text(STORED.replace(old, new))
    assert message in command("sweep", file, status=1)
    assert not file.with_suffix(".nc").exists()


def test_a_code_page_is_harmless_in_a_comment_and_refused_in_a_path(file, command):
    file.write_bytes(f"# Å\n{STORED}[run]\noutput = 'größe.nc'\n".encode("cp1252"))
    assert "save the file as UTF-8" in command("sweep", file, status=1)


def test_the_bare_command_lists_the_others(capsys):
    with pytest.raises(SystemExit, match="0"):
        main([])
    assert "demo" in capsys.readouterr().out


def test_misuse_is_one_line_too(capsys, command, file):
    with pytest.raises(SystemExit, match="2"):
        main(["sweep"])
    assert capsys.readouterr().err.count("\n") == 1
    assert "not a jaxsa result" in command("show", file, status=1)
    assert "itself" in command("sweep", file, "--output", file, "--force", status=1)
    assert "--force" in command("demo", "--output", file, status=1)


def test_devices(command):
    assert ":0" in command("devices")


def test_the_example_file_is_valid():
    example = sweep_file.read(ROOT / "examples" / "lennard_jones.toml")
    assert example.output.parent == ROOT / "examples"
    assert example.grid.shape == (3, 2, 128)


@pytest.mark.slow
@pytest.mark.sampled
def test_the_demo_finds_that_small_d_ends_lower(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo.png").write_text("mine")
    rows = [line.split() for line in command("demo").splitlines()[2:11]]
    means = np.array([float(row[3]) for row in rows]).reshape(3, 3)
    assert (np.diff(means, axis=0) > 0).all()
    assert (tmp_path / "demo.png").read_text() == "mine"
    assert (tmp_path / "demo-2.png").read_bytes().startswith(b"\x89PNG")
