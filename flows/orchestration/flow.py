"""The entry point that deployments of release 0.1.0 name: `flows.orchestration.flow.nightly`.

No folder above it has an __init__.py, so it hides nobody's own `flows`.
"""

from fdrflow.orchestration.nightly import nightly

__all__ = ["nightly"]
