"""`--pool`: share what the movements of a group know about penetration."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.special import digamma, expit, polygamma

from ptsjax.errors import Cause, Finding
from ptsjax.fitting.checks import weak_interval
from ptsjax.fitting.estimate import Estimate, Interval
from ptsjax.fitting.job import interval_of, random_for
from ptsjax.inference.hierarchy import DRAWS, ODD_SD, ODD_SHARE, Evidence, sample_groups
from ptsjax.inference.posterior import Marginal
from ptsjax.movement import Floats
from ptsjax.settings import Settings


def _summary(estimate: Estimate) -> tuple[float, float, float, float, float]:
    """Log probe rate and its variance; log odds, their own variance and their shared error."""
    seen, seen_variance = (
        digamma(estimate.probes + 0.5) - np.log(estimate.hours),
        float(polygamma(1, estimate.probes + 0.5)),
    )
    if estimate.volume_vph is None:
        return seen, seen_variance, 0.0, 1e6, 0.0
    unseen = np.log(
        estimate.arrays["volume_vph"].astype(float)
        * np.maximum(1 - estimate.arrays["penetration"], 1e-6)
    )
    shared = estimate.details["shared_error"]
    own = max(unseen.var() - shared**2, unseen.var() / 25)
    return seen, seen_variance, seen - unseen.mean(), seen_variance + own, shared


def pool(estimates: list[Estimate], groups: dict[str, str], settings: Settings) -> list[Estimate]:
    """Movements pool within their group and period. One whose fit is in doubt neither gives nor
    takes.
    """

    def label(estimate: Estimate) -> tuple[str, str]:
        return groups[estimate.movement], estimate.period

    # Sorted by name, so that the draws do not depend on the study's order.
    donors = sorted(
        (e for e in estimates if e.volume_vph and e.causes <= {Cause.LITTLE_DATA}),
        key=lambda estimate: (estimate.period, estimate.movement),
    )
    sizes = Counter(map(label, donors))
    number = {
        key: index for index, key in enumerate(key for key, size in sizes.items() if size >= 2)
    }
    donors = [estimate for estimate in donors if label(estimate) in number]
    if not donors:
        return [
            replace(
                e, notes=[*e.notes, "Not pooled: its group needs two movements with estimates."]
            )
            for e in estimates
        ]
    _, _, log_odds, variance, shared = np.array([_summary(estimate) for estimate in donors]).T
    draws = sample_groups(
        Evidence(np.array([number[label(e)] for e in donors]), log_odds, np.sqrt(variance), shared),
        settings.seed,
    )
    gives = set(map(id, donors))
    return [
        _pooled(
            estimate,
            {name: column[:, number[label(estimate)]] for name, column in draws.items()},
            sizes[label(estimate)],
            settings,
        )
        if id(estimate) in gives
        or (estimate.causes == {Cause.LITTLE_DATA} and label(estimate) in number)
        else estimate
        for estimate in estimates
    ]


def _pooled(
    estimate: Estimate, group: dict[str, Floats], size: int, settings: Settings
) -> Estimate:
    """For each draw of the group, the movement's own Gaussian is updated in closed form."""
    rng = random_for(settings.seed, estimate.movement, estimate.period, "pool")
    seen, seen_variance, own_odds, variance, shared = _summary(estimate)
    gap = own_odds - shared * group["shared"] - group["mean"]
    usual, odd = (
        -0.5 * (gap**2 / (variance + sd**2) + np.log(variance + sd**2))
        for sd in (group["spread"], ODD_SD)
    )
    oddness = expit(odd - usual + np.log(ODD_SHARE / (1 - ODD_SHARE)))
    typical = float(np.median(expit(group["mean"])))
    about = {
        "movements": size,
        "penetration": typical,
        "spread": float(np.median(group["spread"])),
        "at_odds": float(oddness.mean()),
    }
    details = estimate.details | {"group": about}
    if oddness.mean() > 0.5 and estimate.penetration:
        warning = (
            f"Its penetration, {estimate.penetration.estimate:.1%}, is at odds with its group's "
            f"{typical:.1%}, "
            "so it was not pooled. Check its lanes and path, or give it another group."
        )
        return replace(
            estimate, warnings=[*estimate.warnings, Finding(Cause.MISFIT, warning)], details=details
        )

    prior = np.tile(np.where(rng.random(DRAWS) < oddness, ODD_SD, group["spread"]) ** 2, 4)
    gap, mean = np.tile(gap, 4), np.tile(group["mean"], 4)
    noise = rng.standard_normal((2, len(gap) // 2))
    noise = np.concatenate([noise, -noise], axis=1)
    trust = prior / (prior + variance)
    offset = trust * gap + np.sqrt(trust * variance) * noise[0]
    from_count = seen_variance / variance
    log_seen = (
        seen + from_count * (offset - gap) + np.sqrt(seen_variance * (1 - from_count)) * noise[1]
    )
    share = expit(mean + offset)
    volume, even = np.exp(log_seen) / share, np.full(len(share), 1 / len(share))
    marginal = Marginal.from_draws(volume, even)
    interval = interval_of(marginal, settings.level)
    chosen = rng.permutation(len(share))[:512]
    arrays = estimate.arrays | {
        "volume_vph": volume[chosen].astype(np.float32),
        "penetration": share[chosen].astype(np.float32),
    }
    measures, notes = dict(estimate.measures), list(estimate.notes)
    if estimate.volume_vph is None:
        notes.insert(
            0,
            "No probe stopped, so the volume is the probe count over its group's penetration of "
            f"{typical:.1%}.",
        )
    else:
        if "volume_to_capacity" in measures:
            measures["volume_to_capacity"] = Interval(
                *np.multiply(
                    interval, measures["volume_to_capacity"].estimate / estimate.volume_vph.estimate
                ).tolist()
            )
        for name in {"profile_vph", "demand_vph"} & arrays.keys():
            level = np.nanmean(arrays[name], axis=1, keepdims=True)
            arrays[name] = (
                arrays[name]
                * (level.mean() / level)
                * (arrays["volume_vph"][: len(level), None] / estimate.arrays["volume_vph"].mean())
            )
    return replace(
        estimate,
        volume_vph=interval,
        penetration=interval_of(Marginal.from_draws(share, even, most=1), settings.level),
        method="pooled",
        warnings=weak_interval(marginal),
        notes=notes,
        measures=measures,
        details=details,
        arrays=arrays,
    )
