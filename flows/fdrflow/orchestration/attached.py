"""Child processes that stop in good order when their parent lets go of them, or dies.

The tie is the child's standard input, which the operating system closes even after SIGKILL.
"""

import asyncio
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

_GRACE_SECONDS = 90
_T = TypeVar("_T")


@contextmanager
def attached(
    module: str, *args: str, env: Mapping[str, str], **streams: Any
) -> Iterator["subprocess.Popen[bytes]"]:
    """Run `module`, which calls `run_attached`. Leaving the block waits for it to stop."""
    with subprocess.Popen(
        [sys.executable, "-m", module, *args],
        stdin=subprocess.PIPE,
        # Python would otherwise let a `flows` in the current folder hide ours.
        env={**os.environ, **env, "PYTHONSAFEPATH": "1"},
        # Ctrl-C reaches only the parent, which stops its children in the right order.
        start_new_session=True,
        **streams,
    ) as child:
        try:
            yield child
        finally:
            assert child.stdin is not None
            child.stdin.close()
            child.wait()


def run_attached(work: Callable[[threading.Event], Coroutine[Any, Any, _T]]) -> _T:
    """In the child, run `work`. It should return soon after the event that it is given is set."""
    released = threading.Event()

    def watch() -> None:
        os.read(0, 1)
        released.set()
        time.sleep(_GRACE_SECONDS)
        os._exit(1)

    # A service manager signals every process at once; here too the parent sets the order.
    signal.signal(signal.SIGTERM, lambda number, frame: None)
    threading.Thread(target=watch, daemon=True).start()
    # Off the main thread, Uvicorn and Prefect install no signal handlers of their own.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, work(released)).result()
