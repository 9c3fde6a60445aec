"""The files that commit 24e4630 wrote open whole, and continue as they did then."""

import json
import shutil

import jax
import numpy as np
import pytest
import xarray

import jaxsa
from jaxsa._files import search
from tests.stored_materials import GRIDS, PAUSED, SEARCH_EVALUATIONS, SEARCHES, STEPS, fixture
from tests.support import arrays, assert_identical


@pytest.mark.parametrize("name", GRIDS)
def test_a_result_opens_and_saves_again_whole(name, tmp_path):
    result = jaxsa.load(fixture(name, "result"))
    with xarray.open_dataset(fixture(name, "result")) as data:
        np.testing.assert_array_equal(result.best_x, data.best_x)
        assert result.settings == json.loads(data.attrs["settings"])
    result.save(tmp_path / "again.nc")
    assert_identical(jaxsa.load(tmp_path / "again.nc"), result)
    assert result.steps == STEPS


def test_a_stored_slab_has_its_elements_cell_and_frozen_atoms():
    atoms = jaxsa.load(fixture("slab", "result")).to_atoms()
    assert atoms.get_chemical_formula() == "Cu18"
    assert atoms.pbc.tolist() == [True, True, False]
    assert atoms.constraints[0].get_indices().tolist() == list(range(9))


@pytest.mark.slow
@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.unoptimized
def test_a_checkpoint_continues_to_its_result(name, tmp_path):
    path = shutil.copy(fixture(name, "checkpoint"), tmp_path)
    assert jaxsa.load(path).steps == PAUSED
    continued = jaxsa.sweep(GRIDS[name](), checkpoint=path)
    stored = jaxsa.load(fixture(name, "result"))
    np.testing.assert_array_equal(continued.acceptance, stored.acceptance)
    jax.tree.map(  # Other machines round otherwise.
        lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-3), arrays(continued), arrays(stored)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.unoptimized
def test_a_search_continues_from_its_counts_and_its_best_point(name, tmp_path):
    path = shutil.copy(fixture(name, "search"), tmp_path)
    stored = search.load(path)
    arguments, minimum = SEARCHES[name]
    result = jaxsa.minimize(**arguments(), maxfun=2 * SEARCH_EVALUATIONS, checkpoint=path)
    assert 0 < stored.counts["nfev"] <= result.nfev <= 2 * SEARCH_EVALUATIONS
    assert result.fun == pytest.approx(minimum, abs=0.1 if name == "noisy" else 1e-6)
