"""Batches, devices, checkpoints and clusters change nothing but the speed."""

import errno
import gc
import json
import os
import subprocess
import sys
import time

import jax
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ptsjax
from ptsjax import files
from ptsjax.api import estimate_study
from ptsjax.inference.calls import Call
from ptsjax.inference.executor import Executor
from ptsjax.inference.importance import smoothed_weights
from ptsjax.model.rows import Rows
from ptsjax.settings import Settings
from tests import helpers

FRAMES = {f"m{seed}": helpers.probes(seed=seed, interval_s=2) for seed in range(6)}


@pytest.fixture(scope="module")
def local():
    """Under the paper's model, whose programs compile quickly in each new process."""
    return ptsjax.estimate(helpers.fleet(FRAMES), model="paper")


@pytest.fixture(scope="module")
def apart():
    return ptsjax.estimate(helpers.fleet(FRAMES), model="paper", pool=False)


def write_fleet(folder, copies=1):
    names = {
        f"{name}{'x' * copy}": frame for copy in range(copies) for name, frame in FRAMES.items()
    }
    pl.concat(
        frame.with_columns(movement=pl.lit(name)) for name, frame in names.items()
    ).write_parquet(folder / "probes.parquet")
    pl.DataFrame([{"id": name, "lanes": 2, **helpers.BASE.plan} for name in names]).write_csv(
        folder / "movements.csv"
    )
    (folder / "study.toml").write_text(
        'trajectories = "probes.parquet"\nmovements = "movements.csv"\nstart = 0\nend = 14400'
    )
    return folder / "study.toml"


def test_the_order_of_movements_changes_nothing():
    frames = dict(list(FRAMES.items())[:2])
    alone = ptsjax.estimate(helpers.fleet(frames)).estimates
    backwards = helpers.fleet(dict(reversed(frames.items())))
    assert_frame_equal(ptsjax.estimate(backwards).estimates.reverse(), alone)


def test_a_gpu_shaped_float32_batch_changes_only_rounding(local, apart):
    executor = Executor("cpu", width=4, float32=True)
    study = helpers.fleet(FRAMES)
    results = estimate_study(study, Settings(model="paper", pool=False), executor)
    assert executor.statistics["slots"] > executor.statistics["calls"] > 0
    assert_frame_equal(results.estimates, apart.estimates, rel_tol=0.02)
    # Rounding sends the district's chains another way, so there it costs their Monte Carlo error.
    pooled, usual = (
        estimate_study(study, Settings(model="paper"), executor).estimates,
        local.estimates,
    )
    moved = (pooled["volume_vph"] - usual["volume_vph"]).abs()
    assert (moved < (usual["volume_high"] - usual["volume_low"]) / 10).all()


def test_sharding_over_virtual_devices(apart, tmp_path):
    done = helpers.command(
        "estimate",
        write_fleet(tmp_path),
        *("--out", tmp_path, "--no-report", "--no-pool", "--model", "paper"),
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"},
    )
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "run.json").read_text())["device"].startswith("3 x")
    np.testing.assert_allclose(
        pl.read_csv(tmp_path / "estimates.csv")["volume_high"],
        apart.estimates["volume_high"],
        rtol=1e-5,
    )


def test_every_hot_kernel_lowers_for_cuda():
    from ptsjax.inference import climbing, curve, target
    from ptsjax.model.queues import queues_at

    fit = helpers.base_results().fit()
    density, point = fit.problem.density, fit.estimate.arrays["nodes"][1]
    [moments] = fit.problem.layout.packed(np.zeros(1, int), np.zeros(1))
    cases = {
        climbing.descend: (density, point[None], np.int32(1), np.eye(len(point))),
        target.log_densities: (density, point[None]),
        queues_at: (fit.events.parameters, density.site, density.rows, moments, np.True_),
        curve.queue_terms: (helpers.base_results("paper").fit().events, np.full((3, 1), 0.2)),
    }
    for kernel, arguments in cases.items():
        leaves, structure = jax.tree.flatten(
            jax.tree.map(lambda leaf: jax.numpy.stack([leaf] * 2), arguments)
        )

        def flat(*leaves, kernel=kernel, structure=structure):
            return jax.vmap(kernel)(*jax.tree.unflatten(structure, leaves))

        text = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()
        assert "stablehlo.while" in text and "callback" not in text and "xf64>" not in text


def test_a_killed_run_resumes_to_the_same_results_and_changes_invalidate(
    tmp_path, monkeypatch, capsys
):
    study, out = write_fleet(tmp_path, 2), tmp_path / "out"
    checkpoint = out / files.WORK / "checkpoint"
    arguments = ("estimate", study, "--out", out, "--no-report", "--model", "paper")
    process = subprocess.Popen(
        [sys.executable, "-m", "ptsjax", *arguments], stderr=subprocess.DEVNULL
    )
    while len(list(checkpoint.glob("*.npz"))) < 3:
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert not (out / "estimates.csv").exists()
    saved = {path: path.read_bytes() for path in checkpoint.glob("*.npz")}
    saved[next(iter(saved))] = b"torn"

    def resumed(*options):
        checkpoint.mkdir(exist_ok=True)
        for path, content in saved.items():
            path.write_bytes(content)
        assert helpers.main(monkeypatch, capsys, *arguments, *options)[0] == 0
        return json.loads((out / "run.json").read_text())["work"]["resumed"]

    assert resumed() == len(saved) - 1
    unbroken = ptsjax.estimate(study, model="paper")
    assert (out / "estimates.csv").read_text() == unbroken.estimates.write_csv()
    assert (out / "queues.csv").read_text() == unbroken.queues.write_csv()
    assert not checkpoint.exists()
    study = write_fleet(tmp_path)
    assert resumed("--level", 0.9) == 0
    study.write_text(study.read_text().replace("14400", "14310"))
    assert resumed() == 0


def test_a_full_disk_leaves_earlier_results_whole(local, tmp_path, monkeypatch):
    helpers.base_results().write(tmp_path, report=False)
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*") if path.is_file()}
    real = files._write

    def filling(path, content):
        if path.name == "run.json":
            raise OSError(errno.ENOSPC, "No space left on device")
        real(path, content)

    monkeypatch.setattr(files, "_write", filling)
    with pytest.raises(ptsjax.InputError, match="No space left"):
        local.write(tmp_path, report=False)
    assert {path: path.read_bytes() for path in before} == before


def test_a_kill_between_renames_is_completed_by_the_next_run(tmp_path, monkeypatch):
    with files.claim(tmp_path) as folder, monkeypatch.context() as patch:
        patch.setattr(folder, "finish_move", lambda: None)
        folder.publish({"a.csv": b"1", "b.csv": b"2"})
    with files.claim(tmp_path):
        assert [(tmp_path / name).read_bytes() for name in ("a.csv", "b.csv")] == [b"1", b"2"]


def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    from ptsjax.process import cache_folder

    monkeypatch.setenv("PTSJAX_CACHE", str(tmp_path))
    assert cache_folder().stat().st_mode & 0o077 == 0
    cache_folder().chmod(0o777)
    assert cache_folder() is None


def test_a_stored_program_is_reused_and_a_torn_one_replaced(tmp_path, monkeypatch):
    def compiled():
        executor = Executor("cpu")
        [(weights, _)] = executor.run([Call(smoothed_weights, (np.linspace(-1, 0, 64),))])
        assert weights.sum() == pytest.approx(1) and weights[-1] > 2 * weights[0]
        return executor.statistics["compiled"]

    monkeypatch.setenv("PTSJAX_CACHE", str(tmp_path))
    assert [compiled(), compiled()] == [1, 0]
    [stored] = tmp_path.rglob("*.program")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert [compiled(), compiled()] == [1, 0]


def test_a_script_without_a_main_guard_gets_workers_and_the_same_numbers(local, tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, ptsjax\nprint('run')\n"
        f"results = ptsjax.estimate({str(write_fleet(tmp_path))!r}, model='paper')\n"
        "assert 'XLA_FLAGS' not in os.environ\n"
        "from ptsjax.inference.executor import shared_executor\n"
        "assert not shared_executor().programs\n"
        "print(results.estimates['volume_vph'].sum())"
    )
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=plain).split()
    assert printed[0] == b"run" and len(printed) == 2
    assert float(printed[1]) == pytest.approx(local.estimates["volume_vph"].sum(), rel=0.01)


def test_help_imports_no_jax_and_a_cpu_run_starts_no_other_platform(tmp_path):
    done = helpers.command("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert done.returncode == 0 and " typer" in done.stderr and " jax" not in done.stderr
    # A platform that cannot start stands for a full GPU.
    broken = os.environ | {"JAX_PLATFORMS": "cuda,absent"}
    arguments = ("grid", helpers.write_study(tmp_path), "--model", "paper", "--out", tmp_path)
    assert helpers.command(*arguments, "--device", "cpu", env=broken).returncode == 0


def test_a_finished_estimate_keeps_none_of_its_rows():
    def alive():
        gc.collect()
        return sum(type(each) is Rows for each in gc.get_objects())

    helpers.base_results()
    before = alive()
    ptsjax.estimate(helpers.study())
    assert alive() <= before
