"""What earlier releases stored is recognised by this version, and by this version under another JAX."""

import json
import shutil

import h5py
import jax
import numpy as np
import pytest
from helpers import FIXTURES, copy_folder, supplied

import fracjax as fj
from fracjax.jobs import shipped
from fracjax.jobs.build import build_run
from fracjax.jobs.jobfile import read_job_file
from fracjax.jobs.schema import Job, convert
from fracjax.storage.merge import merge
from fracjax.sweeping.tiles import TileSolver

DECAY = fj.models.from_text({"y": "-k*y"}, [1], {"k": 1})


def fixtures_job(output, k=(1, 2), **options):
    return fj.sweep(DECAY, {"k": k}, sampler=fj.Stroboscopic(0, 3, 1), lyapunov=True, output=output, **options)


def as_if_by_another_jax(attrs):
    attrs["job_id"], attrs["versions"] = "0" * 32, attrs["versions"].replace("jax ", "jax 9")


@pytest.mark.parametrize("another_jax", [False, True])
def test_a_finished_job_is_recognised(tmp_path, monkeypatch, another_jax):
    path = shutil.copy(FIXTURES / "format1.h5", tmp_path / "a.h5")
    if another_jax:
        with h5py.File(path, "r+") as file:
            as_if_by_another_jax(file.attrs)
    before = path.read_bytes()
    monkeypatch.setattr(TileSolver, "solve", lambda *_: pytest.fail("it solved again"))
    assert fixtures_job(path).engine == "xla"
    with pytest.raises(fj.StorageError, match="different job"):
        fixtures_job(path, k=(1, 3))
    assert path.read_bytes() == before


def test_a_python_model_is_recognised_only_if_its_numbers_are(tmp_path):
    hidden = [1.0]
    system = fj.System(lambda t, u, p: -hidden[0] * u, ("y",), (1,))

    def run():
        return fj.sweep(system, sampler=fj.Stroboscopic(0, 3, 1), output=tmp_path / "a.h5")

    run()
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        as_if_by_another_jax(file.attrs)
    assert run().attrs["job_id"] == "0" * 32
    hidden[0] = 1.001
    with pytest.raises(fj.StorageError, match="same numbers"):
        run()


@pytest.fixture
def unfinished(tmp_path):
    return copy_folder(FIXTURES / "format1_unfinished.h5.parts", tmp_path / "a.h5.parts")


def test_parts_that_are_all_there_are_only_merged(tmp_path, unfinished):
    assert fixtures_job(tmp_path / "a.h5").engine == "xla" and not unfinished.exists()


@pytest.mark.parametrize("another_jax", [False, True])
def test_an_unfinished_run_is_completed_without_its_old_parts(tmp_path, unfinished, another_jax):
    (unfinished / "part-000001.npz").unlink()
    assert fj.load(tmp_path / "a.h5").status.tolist() == [fj.Status.OK, fj.Status.PENDING]
    if another_jax:
        manifest = json.loads((unfinished / "manifest.json").read_text())
        as_if_by_another_jax(manifest["attrs"])
        (unfinished / "manifest.json").write_text(json.dumps(manifest))
    result, fresh = fixtures_job(tmp_path / "a.h5", tile=1), fixtures_job(None, tile=1)
    assert result.engine == "fused" and result.lyapunov.tobytes() == fresh.lyapunov.tobytes()
    np.testing.assert_allclose(result.lyapunov, [-1, -2], rtol=1e-6)


def test_parts_of_two_versions_are_never_merged(tmp_path):
    fixtures_job(tmp_path / "a.h5", tile=1, shard=(0, 2))
    shutil.copy(FIXTURES / "format1_unfinished.h5.parts" / "part-000001.npz", tmp_path / "a.h5.parts")
    with pytest.raises(fj.StorageError, match="1 of 2 parts are missing"):
        merge(tmp_path / "a.h5")


def tables_job(output, level=1.0, **options):
    sampler = fj.Stroboscopic(3, 2, 1)
    return fj.sweep(supplied(np.full(365, level)), {"k": [1, 2]}, sampler=sampler, tile=1, output=output, **options)


@pytest.mark.parametrize("made_by", ["jax010", "jax012"])
def test_a_result_of_release_2_is_recognised_only_with_its_own_table(tmp_path, made_by):
    """With JAX 0.12, that release left the table out of the job's hash."""
    path = shutil.copy(FIXTURES / f"format2_table_{made_by}.h5", tmp_path / "a.h5")
    before = path.read_bytes()
    assert tables_job(path).attrs["numerics"].startswith("revision 2")
    with pytest.raises(fj.StorageError, match="overwrite=true"):
        tables_job(path, 3.0)
    assert path.read_bytes() == before


def test_an_unfinished_run_of_release_2_is_completed(tmp_path):
    copy_folder(FIXTURES / "format2_unfinished.h5.parts", tmp_path / "a.h5.parts")
    assert fj.load(tmp_path / "a.h5").status.tolist() == [fj.Status.OK, fj.Status.PENDING]
    np.testing.assert_allclose(tables_job(tmp_path / "a.h5").samples[:, -1, 0], [1, (1 + np.exp(-10)) / 2])


def test_the_hash_of_a_model_without_tables_is_that_of_release_2():
    stored = json.loads((FIXTURES / "format2_job_ids.json").read_text())
    if jax.__version__ not in stored:
        pytest.skip(f"release 0.2.0 was not run with JAX {jax.__version__}")
    for name, wanted in stored[jax.__version__].items():
        path, _ = shipped.find_job(name)
        job = read_job_file(path) | ({"solver": {"dt": 0.01}} if name == "fig1" else {})  # as it was shipped then
        assert build_run(convert(Job, job), path.parent).header.attrs["job_id"] == wanted
