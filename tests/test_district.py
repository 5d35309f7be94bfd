"""The district on made-up summaries, whose truth is known; then on probes, with counts."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats

import ptsjax
from ptsjax.district.counts import count_gains
from ptsjax.district.evidence import list_turns
from ptsjax.district.pooling import pool
from ptsjax.errors import Cause, Finding
from ptsjax.fitting.estimate import Estimate
from ptsjax.model import district
from ptsjax.settings import Settings
from tests import helpers
from tests.helpers import BASE, fleet, probes

VEHICLES = 4000


def lane_group(index, rng, off=0.0, shared=0.0, warnings=(), first_vehicle=None):
    count = rng.binomial(VEHICLES, 0.1)
    arrays = {
        "marks": np.ones((1, count), bool),
        "vehicle": np.arange(count) + (1000 * index if first_vehicle is None else first_vehicle),
        "arrival": np.zeros(count),
        "windows": np.array([[0.0, 3600.0]]),
        "summary_mean": np.array([np.log(VEHICLES - count) + off + rng.normal(0, 0.04), 0, 0]),
        "summary_covariance": np.diag([0.04**2 + shared**2, 0, 0]),
    }
    name = f"m{index}"
    return Estimate(
        name,
        "all",
        count,
        1.0,
        warnings=list(warnings),
        details={"shared_error": shared},
        arrays=arrays,
        turns=[name],
    )


def pooled(groups):
    movements = [SimpleNamespace(id=group.movement, group=None) for group in groups]
    study = SimpleNamespace(movements=movements, counts={})
    found = pool(groups, study, Settings(), lambda _: None)
    return [found[group.movement, "all"] for group in groups]


def test_a_few_wrong_queues_neither_drag_the_district_nor_keep_their_error():
    rng, misfit = np.random.default_rng(0), [Finding(Cause.MISFIT, "")]
    groups = [lane_group(index, rng) for index in range(12)]
    groups += [
        lane_group(12 + index, rng, 0.5, warnings=misfit * (index > 1)) for index in range(5)
    ]
    found = pooled(groups)
    assert found[0].details["group"]["penetration"] == pytest.approx(0.1, rel=0.05)
    assert [each.basis for each in found[12:]] == ["district"] * 5
    np.testing.assert_allclose([np.median(each.volume_vph) for each in found], VEHICLES, rtol=0.13)


def test_a_shared_error_does_not_average_out():
    def doubt(shared):
        rng = np.random.default_rng(0)
        about = pooled([lane_group(index, rng, shared=shared) for index in range(50)])[0].details
        return about["group"]["penetration_sd"] / about["group"]["penetration"] / 0.9

    assert doubt(0.0) < 0.025
    assert doubt(0.1) == pytest.approx(0.1, rel=0.2)


def test_turns_are_correlated_by_the_probes_that_they_share():
    rng = np.random.default_rng(0)
    groups = [
        lane_group(index, rng, first_vehicle=first) for index, first in enumerate((0, 200, 5000))
    ]
    turns, mixing = list_turns(groups)
    order = np.argsort([turn.group for turn in turns])
    correlation = (mixing[0] @ mixing[0].T)[np.ix_(order, order)]
    both = (groups[0].probes - 200) / np.sqrt(groups[0].probes * groups[1].probes)
    np.testing.assert_allclose(correlation, [[1, both, 0], [both, 1, 0], [0, 0, 1]], atol=1e-6)


def test_a_groups_own_constants_are_integrated_out():
    precision, pull, slope = (
        np.array([[3.0, 1], [1, 2]]),
        np.array([1.0, -2]),
        np.array([-0.1, 0.05]),
    )
    columns = (True, False, 0.0, 1e-6, slope, 0.0, precision, pull)
    queues = district.Queues(*(np.array([each]) for each in columns))
    own, error, unseen = np.array([0.5, 0.8]), 0.1, 0.15

    def by_quadrature(common):
        axis = np.linspace(-6, 6, 241)
        z = np.stack(np.meshgrid(axis, axis), axis=-1)
        density = np.exp(z @ pull - np.sum(z @ precision * z, axis=-1) / 2)
        density *= stats.norm.pdf(z, common, own).prod(axis=-1) * stats.norm.pdf(
            unseen, z @ slope, error
        )
        return np.log(
            integrate.simpson(integrate.simpson(density, x=axis), x=axis) * np.sqrt(2 * np.pi)
        )

    for common in np.array([[0.0, 0.0], [1.0, -0.5]]):
        found, _ = district.given_district(queues, np.array([unseen]), common, own, 0.0, error)
        assert found[0] == pytest.approx(by_quadrature(common), abs=2e-3)


def test_the_best_movement_to_count_is_the_one_that_the_others_follow():
    rng = np.random.default_rng(0)
    draws = rng.normal(0, 0.1, (1000, 1)) + rng.normal(0, 1, (1000, 6)) * [
        0.2,
        0.02,
        0.1,
        0.1,
        0.1,
        0.1,
    ]
    assert np.argsort(count_gains(draws))[-2:].tolist() in ([0, 1], [1, 0])


def district_of_probes(**keys):
    frames = {f"busy{seed}": probes(seed=seed, binary=True) for seed in range(6)}
    frames |= {
        "light": probes(replace(BASE, volume_vph=150), 7, binary=True),
        "odd": probes(seed=9, binary=True, penetration=0.35),
        "alone": probes(seed=10, binary=True),
        "no stops": probes(seed=11, binary=True).filter(
            pl.col("speed").min().over("vehicle_id") > 1
        ),
    }
    return fleet(frames, {"alone": {"group": "other"}}, **keys)


def rows(source, **options):
    table = ptsjax.estimate(source, model="paper", **options).estimates
    return table.rows_by_key("movement", named=True, unique=True)


def test_pooling_fills_gaps_flags_the_odd_one_and_leaves_a_lone_movement_as_it_is():
    own, together = (rows(district_of_probes(), pool=each) for each in (False, True))
    assert together["light"]["volume_low"] < 150 < together["light"]["volume_high"]
    assert own["no stops"]["status"] == "failed"
    filled = together["no stops"]
    assert (filled["status"], filled["basis"]) == ("ok", "district")
    assert filled["volume_vph"] == pytest.approx(filled["probes"] / 4 / 0.1, rel=0.12)
    assert together["odd"]["status"] == "warning" and "at odds" in together["odd"]["message"]
    assert together["odd"]["volume_vph"] == pytest.approx(own["odd"]["volume_vph"], rel=0.03)
    assert together["alone"] == own["alone"]


def test_counts_set_the_scale_and_a_wrong_one_is_named(tmp_path):
    counts = "movement,start,end,vehicles\nbusy0,0,7200,1440\nbusy0,7200,14400,1440\n"
    (tmp_path / "counts.csv").write_text(counts + "busy1,0,14400,2880\nbusy2,0,14400,28800\n")
    # The stated spacing is a tenth too long, so every queue says too little.
    source = district_of_probes(counts=str(tmp_path / "counts.csv"), jam_spacing_m=8.25)
    found, without = rows(source), rows(district_of_probes(jam_spacing_m=8.25))
    assert found["busy0"]["basis"] == "counts"
    assert found["busy0"]["volume_vph"] == pytest.approx(720, rel=0.025)
    assert found["busy2"]["status"] == "warning" and "28,800" in found["busy2"]["message"]
    others = [
        [each[f"busy{seed}"]["volume_vph"] for seed in range(2, 6)] for each in (found, without)
    ]
    assert abs(np.mean(others[0]) - 720) < abs(np.mean(others[1]) - 720)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("b,0,900,10", r'line 2: movement "b" is not in the study'),
        ("a,900,0,10", "line 2: end .* is not after"),
        ("a,0,900,-1", "is negative"),
        ("a,0,900,1.440", "not a whole number"),
        ("a,0,900,", "is missing"),
        ("a,0,900,10\na,600,1500,12", "line 3: it overlaps"),
    ],
)
def test_a_bad_table_of_counts_is_refused(lines, cause, tmp_path):
    (tmp_path / "counts.csv").write_text(f"movement,start,end,vehicles\n{lines}\n")
    with pytest.raises(ptsjax.InputError, match=f"counts.csv.*{cause}"):
        helpers.study(counts=str(tmp_path / "counts.csv"))


@pytest.mark.parametrize("line", ["a,50000,60000,900", "a,0,14400,12", "a,0,86400,9000"])
def test_a_count_that_cannot_be_used_is_never_passed_over(line, tmp_path):
    (tmp_path / "counts.csv").write_text(f"movement,start,end,vehicles\n{line}\n")
    found = helpers.row(helpers.study(counts=str(tmp_path / "counts.csv")), model="paper")
    assert found["status"] == "warning" and "was not used" in found["message"]


def test_an_accent_may_be_a_letter_or_a_mark(tmp_path):
    marked = "No\u0308rd"
    (tmp_path / "counts.csv").write_text(
        f"movement,start,end,vehicles\n{marked},0,900,180", "utf-8"
    )
    frame = probes().with_columns(movement=pl.lit(marked))
    study = helpers.study(frame, movement={"id": "N\xf6rd"}, counts=str(tmp_path / "counts.csv"))
    assert study.counts["N\xf6rd"].tolist() == [[0, 900, 180]] and not study.feed.dropped


def test_counts_under_another_name_are_refused_with_a_way_out(tmp_path):
    (tmp_path / "counts.csv").write_text("movement,start,end,Volume\na,0,900,720\n")
    with pytest.raises(ptsjax.InputError, match=r"for vehicles\. Call the columns"):
        helpers.study(counts=str(tmp_path / "counts.csv"))
