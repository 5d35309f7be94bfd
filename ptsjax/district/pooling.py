"""Sample each district, and say what its posterior makes of each lane group."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.tree_util import Partial
from scipy.special import expit, logsumexp

from ptsjax.district.counts import Count, at_odds, count_for, count_gains
from ptsjax.district.evidence import BLOCK, Turn, list_turns, queue_data, turn_data
from ptsjax.errors import Cause, Finding
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.job import random_for
from ptsjax.inference.calls import Progress, call
from ptsjax.inference.driver import Observer, run
from ptsjax.inference.hierarchy import draw_hierarchy, sample_size
from ptsjax.inputs.study import Study
from ptsjax.model import district
from ptsjax.model.district import FITS, MISFITS, ODD_PENETRATION, Queues, Turns
from ptsjax.movement import Floats
from ptsjax.settings import Settings

LEAST_ESS, MOST_DIVERGENT = 40, 0.05
MISFIT_SUPPORT = 0.25
"""Four queues that misfit show how far off they are, and so stand for one that fits."""
NODE_RANKS = (0.042, 0.5, 0.958)
"""The ranks of the three-point Gauss-Hermite rule."""


@dataclass
class Pooled:
    """One movement under its district's posterior."""

    volume_vph: Floats
    penetration: Floats
    basis: str
    supported: bool
    """Something besides its own queue sets the district's scale."""
    details: dict[str, Any]
    target: Floats
    """Three values of its lane group's summary, of low, middle and high volume."""
    warnings: list[Finding] = field(default_factory=list)


def pool(
    groups: list[Estimate], study: Study, settings: Settings, observer: Observer
) -> dict[tuple[str, str], Pooled]:
    """By movement and period. Without `settings.pool`, each lane group is a district of its own."""
    labels = {keys.id: keys.group or "" for keys in study.movements}
    districts = defaultdict(list)
    # Sorted by name, so that the draws do not depend on the study's order.
    for group in sorted(groups, key=lambda group: sorted(group.turns)):
        if group.probes and "marks" in group.arrays:
            busiest = group.turns[group.arrays["marks"].sum(axis=1).argmax()]
            districts[labels[busiest] if settings.pool else busiest, group.period].append(group)
    wanted = [
        (label, period, members)
        for (label, period), members in districts.items()
        if len(members) > 1 or study.counts.keys() & set(members[0].turns)
    ]
    found: dict[tuple[str, str], Pooled] = {}
    for done, (label, period, members) in enumerate(wanted):
        observer(Progress("Districts", done, len(wanted)))
        by_name = _pool_one(members, study, random_for(settings.seed, label, period))
        found |= {(name, period): pooled for name, pooled in by_name.items()}
        observer(Progress("Districts", done + 1, len(wanted)))
    return found


def _sample(turns: Turns, queues: Queues, rough: float, seed: int) -> dict[str, Floats]:
    start = {
        "tenths": 0.0,
        "spread": district.SPREAD_SCALE / 2,
        "errors": np.array([district.QUEUE_ERROR, district.MISFIT_ERROR]),
        "unnoticed": 0.1,
        "own": np.full(2, district.OWN_SCALE),
        "common": np.zeros(5),
        "luck": np.zeros(turns.mixing.shape[:2]),
    }
    model = Partial(district.district_model, turns, queues, rough)
    return dict(run(call(draw_hierarchy, model, start, np.int32(seed)), "cpu"))


def _pool_one(groups: list[Estimate], study: Study, rng: np.random.Generator) -> dict[str, Pooled]:
    turns, mixing = list_turns(groups)
    queues, seed = queue_data(groups, len(mixing) * BLOCK), int(rng.integers(2**31))
    counts: dict[int, Count] = {}
    warnings: defaultdict[int, list[Finding]] = defaultdict(list)
    for index, turn in enumerate(turns):
        arrays = groups[turn.group].arrays
        found = turn.name and count_for(
            study, turn.name, arrays["windows"], arrays["arrival"][turn.probes]
        )
        if isinstance(found, Count):
            counts[index] = found
        elif found:
            warnings[index].append(found)  # type: ignore[arg-type]
    if not counts and not queues.usable.any():
        return {}
    rough = _rough_log_odds(groups, turns, counts)

    def sample(used: dict[int, Count]) -> dict[str, Floats]:
        known = {index: (count.log_unseen, count.variance) for index, count in used.items()}
        return _sample(turn_data(turns, mixing, known, min(expit(rough), 0.9)), queues, rough, seed)

    draws = sample({})
    if counted := list(counts):
        for at, gap in at_odds(list(counts.values()), draws["log_unseen"][:, counted]).items():
            count = counts.pop(counted[at])
            expected = count.probes + (count.vehicles - count.probes + 0.5) * np.exp(-gap)
            text = (
                f"Its count of {count.vehicles:,.0f} vehicles is at odds with the probes, which "
                f"suggest {expected:,.0f}, so it was not used. Check its movement and times."
            )
            warnings[counted[at]].append(Finding(Cause.INPUT, text))
        draws = sample(counts) if counts else draws
    return _read_draws(groups, turns, queues, draws, set(counts), warnings, rng)


def _rough_log_odds(groups: list[Estimate], turns: list[Turn], counts: dict[int, Count]) -> float:
    fitted = [group for group in groups if "summary_mean" in group.arrays]
    odds = [np.log(group.probes) - group.arrays["summary_mean"][0] for group in fitted]
    odds += [np.log(turns[index].size) - count.log_unseen for index, count in counts.items()]
    return float(np.median(odds))


def _read_draws(
    groups: list[Estimate],
    turns: list[Turn],
    queues: Queues,
    draws: dict[str, Floats],
    counted: set[int],
    warnings: dict[int, list[Finding]],
    rng: np.random.Generator,
) -> dict[str, Pooled]:
    log_unseen, cases = draws["log_unseen"][:, : len(turns)].copy(), draws["case"].mean(axis=0)
    probes, owner = np.array([(turn.size, turn.group) for turn in turns]).T
    targets, trusted = [], np.asarray(queues.usable & ~queues.misfit)
    for index, group in enumerate(groups):
        own = owner == index
        # Where its penetration is not the district's, its queue alone says how many were unseen.
        if trusted[index] and not counted & set(np.flatnonzero(own)):
            odd = rng.random(len(log_unseen)) < draws["case"][:, ODD_PENETRATION, index]
            mean, variance = (
                group.arrays["summary_mean"][0],
                group.arrays["summary_covariance"][0, 0],
            )
            total = logsumexp(log_unseen[:, own], axis=1)
            trust = 1 / (1 + variance / district.ODD_PENETRATION_SD**2)
            move = trust * (mean - total) + np.sqrt(trust * variance) * rng.standard_normal(
                len(odd)
            )
            log_unseen[:, own] += (odd * move)[:, None]
        ranks = np.quantile(logsumexp(log_unseen[:, own], axis=1), NODE_RANKS)
        targets.append(
            np.column_stack([ranks, np.tile(draws["constants"][:, index].mean(0), (3, 1))])
        )
    log_volumes = np.logaddexp(np.log(probes), log_unseen)
    gains, spread = count_gains(log_volumes), np.sqrt(np.mean(draws["spread"] ** 2))
    errors = np.sqrt(np.mean(draws["errors"] ** 2, axis=0))
    about = {
        "movements": sum(turn.name is not None for turn in turns),
        "lane_groups": len(groups),
        "counts": len(counted),
        "penetration": float(np.median(expit(draws["log_odds"]))),
        "penetration_sd": float(np.std(expit(draws["log_odds"]))),
        "spread": float(np.median(draws["spread"])),
        "queue_error": float(errors[FITS]),
        "misfit_error": float(errors[MISFITS]),
        "ess": sample_size(draws["log_odds"]),
        "divergences": int(draws["diverging"].sum()),
    }
    text = "The district's sampler did not converge within its budget. Try another --seed."
    failed = about["ess"] < LEAST_ESS or draws["diverging"].mean() > MOST_DIVERGENT
    support, found = np.where(queues.misfit, MISFIT_SUPPORT, 1) * queues.usable, {}
    for index, turn in enumerate(turns):
        if turn.name is None:
            continue
        group, case = groups[turn.group], cases[:, turn.group] * queues.usable[turn.group]
        from_queue = case[:2] @ (1 / (queues.variance[turn.group] + errors**2))
        lasting = 1 / (1 / spread**2 + case[:2] @ errors**-2.0) + draws["log_odds"].var()
        alone = trusted[turn.group] and case[ODD_PENETRATION] > 0.5 and index not in counted
        by_queue = alone or from_queue > 1 / (spread**2 + 1 / group.probes)
        # The chance of being a probe is the share that were, less the luck of the draw.
        departure = np.log(turn.size) - log_unseen[:, index] - draws["log_odds"]
        real = 1 if alone else 1 / (1 + 1 / (turn.size * draws["spread"] ** 2))
        noise = np.sqrt(real / turn.size) * rng.standard_normal(len(departure))
        found[turn.name] = Pooled(
            np.exp(log_volumes[:, index]) / group.hours,
            expit(draws["log_odds"] + real * departure + noise),
            "counts" if index in counted else "queues" if by_queue else "district",
            bool(counted) or support.sum() - support[turn.group] >= 1,
            {
                "group": about
                | {
                    "at_odds": float(case[ODD_PENETRATION] * trusted[turn.group]),
                    "misfit": float(case[MISFITS]),
                },
                "count_gain": 0.0 if index in counted else float(gains[index]),
                "count_seen": index in counted or bool(warnings.get(index)),
                "lasting_error": float(np.sqrt(lasting)),
            },
            targets[turn.group],
            [*warnings.get(index, []), *[Finding(Cause.INFERENCE, text)] * bool(failed)],
        )
        if alone:
            odd_text = (
                f"Its penetration, {np.median(found[turn.name].penetration):.1%}, is at odds with "
                f"its group's {about['penetration']:.1%}. Check its lanes and path, or give it "
                "another group."
            )
            found[turn.name].warnings.append(Finding(Cause.MISFIT, odd_text))
    return found
