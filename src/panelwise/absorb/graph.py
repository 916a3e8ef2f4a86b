"""How two factors relate: nesting and connected components."""

import numpy as np

from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array, Codes, OutCodes, kernel


@kernel
def _find_parents(inner: Codes, outer: Codes, parent: OutCodes) -> bool:
    for i in range(len(inner)):
        if parent[inner[i]] != outer[i]:
            if parent[inner[i]] >= 0:
                return False
            parent[inner[i]] = outer[i]
    return True


@kernel
def _join(many: Codes, few: Codes, first_seen: OutCodes, root: OutCodes) -> int:
    """Union-find over the levels of `few`: two of them are joined when they share a level of `many`."""
    components = len(root)
    for i in range(len(many)):
        a, b = first_seen[many[i]], few[i]
        if a < 0:
            first_seen[many[i]] = b
        elif root[np.uint32(a)] != root[np.uint32(b)]:
            while root[a] != a:
                root[a] = root[root[a]]
                a = root[a]
            while root[b] != b:
                root[b] = root[root[b]]
                b = root[b]
            if a != b:
                root[max(a, b)] = min(a, b)
                components -= 1
                if components == 1:
                    break
    return components


def is_nested(inner: Factor, outer: Factor) -> bool:
    """Whether each level of `inner` lies within one level of `outer`."""
    if inner.codes is outer.codes:
        return True
    return inner.size >= outer.size and _find_parents(inner.codes, outer.codes, np.full(inner.size, -1, np.int32))


def link(many: Array, n_many: int, few: Array, n_few: int) -> tuple[int, Array, Array]:
    """The number of components; a level of `few` for each of `many`; and a forest over `few` that spans them."""
    first_seen, root = np.full(n_many, -1, np.int32), np.arange(n_few, dtype=np.int32)
    return _join(many, few, first_seen, root), first_seen, root


def count_components(a: Factor, b: Factor) -> int:
    many, few = (a, b) if a.size >= b.size else (b, a)
    return link(many.codes, many.size, few.codes, few.size)[0]
