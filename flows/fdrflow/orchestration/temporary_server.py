"""The temporary Prefect server's own process. It prints its address once it answers.

Prefect's ephemeral server has no scheduler, writes to our terminal, and outlives a killed run.
"""

import asyncio
import os
import socket
import sys
import threading

from fdrflow.orchestration.attached import run_attached

WITH_SCHEDULER = "--scheduler"


async def _serve(released: threading.Event) -> None:
    # The parent reads one line. All else goes with the errors, where it can fill no pipe.
    with os.fdopen(os.dup(1), "w") as parent:
        os.dup2(2, 1)
        import uvicorn
        from prefect.server.api.server import create_app

        if released.is_set():
            return
        app = create_app(ephemeral=WITH_SCHEDULER not in sys.argv, final=True)
        config = uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=5)
        server = uvicorn.Server(config)
        listener = socket.create_server(("127.0.0.1", 0))
        serving = asyncio.create_task(server.serve([listener]))
        while not (server.started or serving.done()):
            await asyncio.sleep(0.05)
        if server.started and not released.is_set():
            print(f"http://127.0.0.1:{listener.getsockname()[1]}", file=parent)
    while not (released.is_set() or serving.done()):
        await asyncio.sleep(0.1)
    server.should_exit = True
    await serving


if __name__ == "__main__":
    run_attached(_serve)
