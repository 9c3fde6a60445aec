import csv
import json
import typing

import ase.io
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxsa
from tests.stored import FIXTURES, pause, stored_grid
from tests.support import assert_identical, lennard_jones_energy


@pytest.fixture(scope="module")
def result():
    return jaxsa.sweep(stored_grid())


@pytest.fixture
def path(result, tmp_path):
    result.save(tmp_path / "run.nc")
    return tmp_path / "run.nc"


def test_a_result_comes_back_whole_and_saves_again(result, path):
    jaxsa.load(path).save(path)
    loaded = jaxsa.load(str(path))
    assert_identical(loaded, result)
    assert repr(loaded) == repr(result)
    assert (loaded.settings, loaded.versions) == (result.settings, result.versions)
    assert loaded.to_xarray().identical(result.to_xarray())


def test_plain_xarray_opens_it(result, path):
    with xarray.open_dataset(path) as data:
        assert data.best_energy.dims == ("d", "sigma2", "chain")
        np.testing.assert_array_equal(data.best_x.sel(d=1, sigma2=0.1), result.best_x[0, 1])
        assert data.attrs["jaxsa_format"] == 1
        assert json.loads(data.attrs["versions"])["jax"] == jax.__version__
        settings = json.loads(data.attrs["settings"])
    assert settings["schedule"] == {"kind": "geometric", "start": 0.5, "end": 0.05, "hold": 1}
    assert (settings["seed"], settings["sigma2"]) == (7, [0.01, 0.1])


class Pair(typing.NamedTuple):
    z: jax.Array
    a: jax.Array


@pytest.mark.slow
@pytest.mark.unoptimized
def test_pytrees_in_float64(tmp_path, float64):
    x0 = {"p/q": [Pair(np.ones(2), np.zeros((1, 3))), (np.array(1.0),)], "none": None}
    problem = jaxsa.Problem(lambda x: sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x)), x0)
    grid = jaxsa.Grid(problem, chains=2, steps=100, trace_every=20, trace="x")
    for step in 10, 50:  # Before the first record, and after it.
        pause(grid, step).save(tmp_path / "run.nc")
        loaded = jaxsa.load(tmp_path / "run.nc")
        assert loaded.x["p/q"][0]["a"].shape == (1, 1, 2, 1, 3)
        assert loaded.energy.dtype == np.float64
        assert_identical(jaxsa.sweep(grid, resume=loaded), jaxsa.sweep(grid))


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_jitted_result_saves_and_continues(tmp_path):
    held = jaxsa.schedules.exponential(0.5, 0.999)
    jax.jit(jaxsa.sweep)(stored_grid(schedule=held)).save(tmp_path / "run.nc")
    assert (
        jaxsa.sweep(stored_grid(schedule=held, steps=700), checkpoint=tmp_path / "run.nc").steps
        == 700
    )


@pytest.mark.parametrize("damage", ["empty", "cut", "last byte", "one bit", "text"])
def test_damage_is_found_and_the_file_left_alone(result, path, damage):
    whole = path.read_bytes()
    at = whole.index(result.energy.tobytes())
    broken = {
        "empty": b"",
        "cut": whole[: len(whole) // 2],
        "last byte": whole[:-1],
        "one bit": whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :],
        "text": b"d,sigma2\n",
    }[damage]
    path.write_bytes(broken)
    for use in jaxsa.load, lambda path: jaxsa.sweep(stored_grid(), checkpoint=path):
        with pytest.raises(ValueError, match="cut short, damaged"):
            use(path)
    assert path.read_bytes() == broken


def test_foreign_and_future_files_are_named_as_such(path):
    with h5py.File(path, "r+") as file:
        file.attrs["jaxsa_format"] = 99
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        jaxsa.load(path)
    xarray.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a jaxsa result"):
        jaxsa.load(path)


def test_csv(result, tmp_path):
    result.to_csv(tmp_path / "run.csv")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    assert [(row["d"], row["sigma2"]) for row in rows] == [("1", "0.01"), ("1", "0.1")]
    best = result.best_energy[0, 1].astype(float)
    assert float(rows[1]["best_energy_mean"]) == best.mean()
    assert float(rows[1]["best_energy_sd"]) == best.std(ddof=1)


def test_ase_reads_the_best_cluster(result, tmp_path):
    result.to_xyz(tmp_path / "best.xyz", symbols=["Ar", "Ar", "Ne", "Xe"])
    atoms = ase.io.read(tmp_path / "best.xyz")
    assert atoms.get_chemical_formula() == "Ar2NeXe"
    assert atoms.get_potential_energy() == result.best_energy.min()
    assert lennard_jones_energy(atoms.positions) == pytest.approx(result.best_energy.min())
    np.testing.assert_array_equal(jaxsa.read_points(tmp_path / "best.xyz"), result.best[0])
    with pytest.raises(ValueError, match="each of the 4"):
        result.to_xyz(tmp_path / "best.xyz", symbols=["Ar"])


@pytest.mark.parametrize(("kind", "steps"), [("result", 600), ("checkpoint", 450)])
def test_files_of_format_1_open_whole(kind, steps):
    stored = jaxsa.load(FIXTURES / f"{kind}-format-1.nc")
    assert (stored.steps, stored.minimum, stored.settings["seed"]) == (steps, -6, 7)
    assert stored.trace.x.shape == (1, 2, 3, steps // 100, 4, 3)
    assert set(stored.adapted) == {"sigma2_factor", "weights"}
    for x, energy in (stored.best_x, stored.best_energy), (stored.trace.x, stored.trace.energy):
        np.testing.assert_allclose(lennard_jones_energy(x), energy, rtol=1e-4)


def test_a_checkpoint_of_format_1_continues_to_its_result(tmp_path):
    copy = tmp_path / "run.nc"
    copy.write_bytes((FIXTURES / "checkpoint-format-1.nc").read_bytes())
    continued = jaxsa.sweep(stored_grid(), checkpoint=copy)
    stored = jaxsa.load(FIXTURES / "result-format-1.nc")
    np.testing.assert_array_equal(continued.acceptance, stored.acceptance)
    np.testing.assert_allclose(
        continued.trace.x, stored.trace.x, atol=1e-4
    )  # Other machines round.
