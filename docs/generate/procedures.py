"""Every procedure's guarantee, from the registry."""

import fdrcore
from docs.generate.markup import code, paragraphs, table


def reference() -> str:
    overview = []
    sharing: dict[tuple[str, str], list[str]] = {}
    for name in fdrcore.names():
        rule = fdrcore.lookup(name)
        promise = rule.guarantee
        own = [word for word in rule.parameter_names() if word not in ("alpha", "max_p")]
        overview.append(
            [code(name), promise.error_rate, promise.dependence, code(*own), rule.summary]
        )
        sharing.setdefault((promise.conditions, promise.source), []).append(name)
    details = [
        [code(*names), terms or "None.", source] for (terms, source), names in sharing.items()
    ]
    return paragraphs(
        table(["Procedure", "Controls", "Under", "Parameters", "What it does"], overview),
        "## Conditions and sources",
        table(["Procedure", "Further conditions", "Source"], details),
    )
