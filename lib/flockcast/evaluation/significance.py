"""Do methods differ by more than chance? The tests of Godahewa et al. 2021 and 2023."""

from itertools import combinations
from typing import Any

import numpy as np

from flockcast.core.arrays import Array

ALPHA = 0.05


def compare(names: list[str], errors: Array, reference: str) -> dict[str, Any] | None:
    """Compare [series, methods] errors. The result is plain data, or None if there is too little.

    Each method gets its mean rank; wins, losses and ties against `reference`; the Wilcoxon
    p-value against it, Holm-corrected over all pairs; and Hochberg's against the best rank.
    `cliques` are the runs of methods, in order of rank, within which no pair differs.
    """
    from scipy import stats
    from statsmodels.stats.multitest import multipletests

    series, methods = errors.shape
    if series < 2 or methods < 2:
        return None
    ranks = stats.rankdata(errors.round(9), axis=1)
    order = np.argsort(ranks.mean(axis=0), kind="stable")
    names, errors, ranks = [names[at] for at in order], errors[:, order].round(9), ranks[:, order]
    means, middle = ranks.mean(axis=0), (methods + 1) / 2
    variation = ((ranks - middle) ** 2).sum()  # Friedman's statistic, corrected for ties.
    statistic = (methods - 1) * series**2 * ((means - middle) ** 2).sum() / (variation or 1.0)
    friedman = float(stats.chi2.sf(statistic, methods - 1))
    pairs = list(combinations(range(methods), 2))
    gaps = [errors[:, a] - errors[:, b] for a, b in pairs]
    holm = np.ones((methods, methods))
    holm[tuple(zip(*pairs, strict=True))] = multipletests(
        [stats.wilcoxon(gap).pvalue if gap.any() else 1.0 for gap in gaps], method="holm"
    )[1]
    holm = np.minimum(holm, holm.T)
    scores = (means[1:] - means[0]) / np.sqrt(methods * (methods + 1) / (6 * series))
    hochberg = [
        None,
        *multipletests(2 * stats.norm.sf(scores), method="simes-hochberg")[1].tolist(),
    ]
    own = names.index(reference)
    rows = [
        {
            "member": name,
            "rank": float(means[at]),
            "wins": int((errors[:, at] < errors[:, own]).sum()),
            "losses": int((errors[:, at] > errors[:, own]).sum()),
            "ties": int((errors[:, at] == errors[:, own]).sum()),
            "holm": None if at == own else float(holm[at, own]),
            "hochberg": hochberg[at],
        }
        for at, name in enumerate(names)
    ]
    alike = (holm >= ALPHA) | (friedman >= ALPHA)
    return {"series": series, "friedman": friedman, "methods": rows, "cliques": _cliques(alike)}


def _cliques(alike: Array) -> list[list[int]]:
    found: list[list[int]] = []
    for first in range(len(alike)):
        last = max(
            end for end in range(first, len(alike)) if alike[first : end + 1, first : end + 1].all()
        )
        if last > first and (not found or last > found[-1][1]):
            found.append([first, last])
    return found
