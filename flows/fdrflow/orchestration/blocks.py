"""The Prefect block that holds a project's configuration. Prefect imports this as it starts."""

from prefect.blocks.core import Block
from pydantic import Field


class ProjectBlock(Block):
    """An fdrflow project's configuration, so that a deployment needs no file.

    Example:
        Run a night from a saved block:
        ```python
        import fdrflow

        fdrflow.nightly("prefect-block://fdrflow-project/BLOCK_NAME")
        ```
    """

    _block_type_name = "fdrflow project"
    _block_type_slug = "fdrflow-project"

    config: str = Field(
        description="The text of fdrflow.toml. Write ${prefect-secret:NAME} for each secret."
    )
    folder: str | None = Field(
        default=None, description="Where relative paths start, on the machine that runs the flow."
    )
