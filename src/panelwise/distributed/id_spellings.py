"""The search for one id that is spelt in two ways, across partitions. Of many labels, only hashes leave the workers."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.cautions import Caution
from panelwise.design.spellings import doubts_about, loose_spelling
from panelwise.distributed.shards import Shard
from panelwise.distributed.spread import Spread
from panelwise.runtime.jit import Array

_FEW = 5_000
_HASHES_AT_ONCE = 5_000_000


class LabelTally(NamedTuple):
    """Of one id column."""

    labels: list[Any] | None
    """All of them, while they are few."""
    n_labels: int
    """Each as often as it has partitions."""
    has_text: bool

    @classmethod
    def of(cls, labels: pd.Index) -> "LabelTally":
        return cls(labels.tolist() if len(labels) <= _FEW else None, len(labels), labels.dtype.kind not in "biufmM")

    @classmethod
    def merged(cls, parts: Sequence["LabelTally"]) -> "LabelTally":
        labels = list(dict.fromkeys(chain(*(part.labels or () for part in parts))))
        is_whole = len(labels) <= _FEW and all(part.labels is not None for part in parts)
        return cls(labels if is_whole else None, sum(p.n_labels for p in parts), any(p.has_text for p in parts))


def _hashes(labels: pd.Index) -> Array:
    """Labels × 2: of the loose spelling, and of the exact one. The number 7 is loosely the text "7"."""
    loose = [loose_spelling(str(label)).removesuffix(".0").removesuffix("00:00:00") for label in labels]
    exact = [f"'{label}" if isinstance(label, str) else own for label, own in zip(labels, loose, strict=True)]
    return np.column_stack([pd.util.hash_array(np.array(texts, object), categorize=False) for texts in (loose, exact)])


def _share_of_hashes(name: str, share: int, shares: int, shard: Shard) -> pd.DataFrame:
    hashes = _hashes(shard.id_labels()[name])
    return pd.DataFrame(hashes[hashes[:, 0] % shares == share])


def _labels_like(name: str, loose: Array, shard: Shard) -> list[Any]:
    labels = shard.id_labels()[name]
    return labels[np.isin(_hashes(labels)[:, 0], loose)].tolist()


def spelling_doubts(name: str, tally: LabelTally, shards: Spread) -> list[Caution]:
    if not tally.has_text:
        return []
    if tally.labels is not None:
        return doubts_about(name, tally.labels)
    shares, repeated = -(-tally.n_labels // _HASHES_AT_ONCE), []
    for share in range(shares):
        step = partial(_share_of_hashes, name, share, shares)
        loose = shards.reduce(step, lambda parts: pd.concat(parts).drop_duplicates())[0]
        repeated.append(loose[loose.duplicated()].to_numpy())
    if not len(alike := np.concatenate(repeated)):
        return []
    return doubts_about(name, dict.fromkeys(chain(*shards.collect(partial(_labels_like, name, alike)))))
