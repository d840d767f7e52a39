"""What several procedures, and the two baselines, would have found in one file."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from fdrcore import offline
from fdrflow.config.settings import settings_for
from fdrflow.services.decide import decide_family
from fdrflow.services.history import History
from fdrflow.services.lineup import guarantee_columns
from fdrstore.bulk import Record


def compare(histories: Mapping[str, History]) -> Iterator[Record]:
    """Yield a row for each family and procedure, given the file as each procedure reads it."""
    for family in sorted({family for each in histories.values() for family in each.families}):
        baselines: list[Record] = []
        for name, history in histories.items():
            if family not in history.families:
                continue
            settings = settings_for(history.config, "", None)
            alpha = settings.params["alpha"]
            decisions = decide_family(history, family, settings)
            p = [row["p_value"] for row in decisions]
            yield _row(family, name, alpha, p, [row["threshold"] for row in decisions])
            baselines = baselines or _baselines(family, alpha, p)
        yield from baselines


def _baselines(family: str, alpha: float, p: list[float]) -> list[Record]:
    rank = max(int(offline.bh(p, alpha).sum()), 1)
    return [
        _row(family, "uncorrected", alpha, p, alpha),
        _row(family, "offline-bh", alpha, p, rank / len(p) * alpha),
    ]


def _row(family: str, name: str, alpha: float, p: list[float], thresholds: ArrayLike) -> Record:
    values, cuts = np.array(p), np.asarray(thresholds)
    accepted = values[values <= cuts]
    return {
        "family": family,
        "procedure": name,
        "alpha": alpha,
        "hypotheses": len(p),
        "discoveries": len(accepted),
        "above_alpha": int(np.count_nonzero(accepted > alpha)),
        "largest_p": float(accepted.max()) if len(accepted) else None,
        "min_threshold": float(cuts.min()),
        "max_threshold": float(cuts.max()),
        **guarantee_columns(name),
    }
