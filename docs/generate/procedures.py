"""Every procedure's guarantee, from the registry."""

from collections import defaultdict

import fdrcore
from docs.generate.markup import code, table


def reference() -> str:
    alike = defaultdict(list)
    for name in fdrcore.names():
        promise = fdrcore.lookup(name).guarantee
        alike[promise.error_rate, promise.dependence].append(name)
    rows = ([*promise, code(*names)] for promise, names in alike.items())
    return table(["Controls", "Under", "Procedures"], rows)
