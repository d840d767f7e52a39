"""`fdrflow.nightly`: the nightly flow, as a user's own program calls it."""

from datetime import datetime
from pathlib import Path
from typing import Any

from prefect import Flow

from fdrflow.orchestration import nightly as flows


class NightlyFlow:
    """Calls the flow with its frame withheld. Everything else, such as `serve`, is the flow's own.

    Prefect would store a frame's every cell on its server, and refuse a large one.
    """

    def __init__(self, flow: Flow[..., dict[str, Any]]) -> None:
        self.flow = flow

    def __call__(
        self,
        config: str | Path = "fdrflow.toml",
        as_of: str | datetime | None = None,
        reconcile: bool = False,
        results: Any = None,
        **options: Any,
    ) -> dict[str, Any]:
        if hasattr(results, "columns"):
            results = flows.Withheld(results)
        summary: dict[str, Any] = self.flow(config, as_of, reconcile, results, **options)
        return summary

    def with_options(self, **options: Any) -> "NightlyFlow":
        return NightlyFlow(self.flow.with_options(**options))

    def __getattr__(self, name: str) -> Any:
        if name == "flow":  # Not yet set, while a copy is being unpickled.
            raise AttributeError(name)
        return getattr(self.flow, name)


nightly = NightlyFlow(flows.nightly)
