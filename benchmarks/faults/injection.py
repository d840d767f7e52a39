"""One command in a forked process, which injects its own faults and reports those that fire.

A fault begins at a point: just before a statement that writes, just before its commit, or at the
first statement after that. A kill anywhere else leaves what a kill at one of these leaves, unless
it falls inside a database's own call, which is what a kill's `delay` is for.
"""

import gc
import json
import math
import os
import resource
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from concurrent.futures import wait
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest import mock

import sqlalchemy as sa

from fdrflow import night
from fdrstore import timeouts
from tests.support.processes import PATIENCE
from tests.support.servers import Postgres

LEDGER, WAREHOUSE = "ledger", "warehouse"
_WRITES = ("INSERT", "UPDATE", "DELETE", "CREATE", "ALTER", "DROP")

Command = Callable[[], list[str]]
"""Returns its failures."""


class Kill(NamedTuple):
    point: int
    delay: float


class Outage(NamedTuple):
    point: int
    errors: int
    """It ends once it has caused so many, or else with the command."""


@dataclass
class Faults:
    kill: Kill | None = None
    pause: int | None = None
    """The point at which the process stops, so that another can start beside it."""
    outages: dict[str, Outage] = field(default_factory=dict)
    hang: int | None = None
    """The warehouse never answers its first statement after this point."""


@dataclass
class Report:
    killed_in: str | None = None
    """The step that SIGKILL ended, if it did."""
    erred: set[str] = field(default_factory=set)
    """The databases that gave an error during their outage."""
    failures: list[str] = field(default_factory=list)
    """Those of every step, including any before a kill."""
    crash: str | None = None
    hung: bool = False


@dataclass(frozen=True)
class Databases:
    urls: Mapping[str, str]
    """By part."""
    server: Postgres | None


class Process:
    def __init__(self, command: Command, faults: Faults, databases: Databases) -> None:
        self._pipe, writing = os.pipe()
        self._pid = os.fork()
        if not self._pid:
            try:
                _Injector(faults, databases, writing).perform(command)
            finally:
                os._exit(0)
        os.close(writing)

    def has_paused(self) -> bool:
        """Wait until it stops at its pause, or ends."""
        change = os.waitid(os.P_PID, self._pid, os.WEXITED | os.WSTOPPED | os.WNOWAIT)
        return change is not None and change.si_code == os.CLD_STOPPED

    def wait_at_most(self, seconds: float) -> None:
        deadline, ended = time.monotonic() + seconds, os.WEXITED | os.WNOHANG | os.WNOWAIT
        while time.monotonic() < deadline and not os.waitid(os.P_PID, self._pid, ended):
            time.sleep(0.01)

    def resume(self) -> None:
        os.kill(self._pid, signal.SIGCONT)

    def report(self) -> Report:
        with os.fdopen(self._pipe, encoding="utf-8") as pipe:
            said = [json.loads(line) for line in pipe]
        status = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        last = dict(said)
        return Report(
            killed_in=last.get("kill") if status == -signal.SIGKILL else None,
            erred={value for key, value in said if key == "error"},
            failures=[value for key, value in said if key == "failure"],
            crash=last.get("crash")
            if status == 0 or (status == -signal.SIGKILL and "kill" in last)
            else f"the process ended with status {status}",
            hung="hang" in last,
        )


class _Injector:
    def __init__(self, faults: Faults, databases: Databases, pipe: int) -> None:
        self._faults, self._databases, self._pipe = faults, databases, pipe
        self._parts = {sa.make_url(url).database: part for part, url in databases.urls.items()}
        self._lock = threading.RLock()  # Digests are sent side by side.
        self._points = 0
        self._has_committed = False
        self._errors_left: dict[str, int] = {}

    def perform(self, command: Command) -> None:
        gc.disable()
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(PATIENCE)
        sa.event.listen(sa.Engine, "do_connect", self._before_connecting)
        sa.event.listen(sa.Engine, "before_cursor_execute", self._before_statement)
        sa.event.listen(sa.Engine, "commit", self._before_commit)
        sa.event.listen(sa.Engine, "handle_error", self._after_error)
        failed = night.failed

        def telling(error: BaseException) -> night.Failed:
            self._say("failure", reason := failed(error).reason)
            if self._errors_left.get(LEDGER) and reason == "the ledger: disk I/O error":
                self._say("error", LEDGER)  # A new file is set up without SQLAlchemy.
            return failed(error)

        # Steps are tried again as usual, but with no pause.
        with (
            mock.patch.object(night, "failed", telling),
            mock.patch.object(night, "time"),
            mock.patch.object(timeouts, "wait", lambda futures, _: wait(futures, 0.02)),
        ):
            try:
                self._pass_point()
                for failure in command():
                    self._say("failure", failure)
            except Exception:
                self._say("crash", traceback.format_exc(-6))

    def _before_connecting(self, dialect: Any, record: Any, *arguments: object) -> None:
        named = (part for name, part in self._parts.items() if str(name) in str(arguments))
        self._fill_disk_for(next(named, None))

    def _before_statement(
        self, connection: sa.Connection, _: Any, statement: str, *__: Any
    ) -> None:
        if part := self._parts.get(connection.engine.url.database):
            writes = statement.lstrip().upper().startswith(_WRITES)
            if writes:
                connection.info["has written"] = True
            if writes or self._has_committed:
                self._pass_point()
            self._fill_disk_for(part)
            if part == WAREHOUSE and self._points >= (self._faults.hang or math.inf):
                self._faults.hang = None
                self._say("hang", part)
                # Only this call's limit is cut short, so that a slow machine causes no others.
                timeouts._timer.get().last_progress = -math.inf
                threading.Event().wait()

    def _before_commit(self, connection: sa.Connection) -> None:
        if not connection.invalidated and connection.info.pop("has written", False):
            self._pass_point()
            self._has_committed = True
            self._fill_disk_for(self._parts[connection.engine.url.database])

    def _after_error(self, context: sa.engine.ExceptionContext) -> None:
        part = self._parts.get(context.engine.url.database) if context.engine else None
        with self._lock:
            if part and self._errors_left.get(part):
                self._say("error", part)
                self._errors_left[part] -= 1
                if not self._errors_left[part] and (server := self._databases.server):
                    server.set_reachable(self._databases.urls[part], True)

    def _pass_point(self) -> None:
        with self._lock:
            faults, point = self._faults, self._points
            self._points, self._has_committed = point + 1, False
            for part, outage in faults.outages.items():
                if outage.point == point:
                    self._errors_left[part] = outage.errors
                    if server := self._databases.server:
                        server.set_reachable(self._databases.urls[part], False)
            if faults.pause == point:
                signal.raise_signal(signal.SIGSTOP)
            if faults.kill and faults.kill.point == point:
                self._say("kill", _current_step())
                if not faults.kill.delay:
                    signal.raise_signal(signal.SIGKILL)
                threading.Timer(faults.kill.delay, signal.raise_signal, [signal.SIGKILL]).start()

    def _fill_disk_for(self, part: str | None) -> None:
        """A database in a file has no server to lose, so the system refuses its writes instead."""
        if not self._databases.server:
            most = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
            is_down = part and self._errors_left.get(part)
            resource.setrlimit(resource.RLIMIT_FSIZE, (0 if is_down else most, most))

    def _say(self, key: str, value: object) -> None:
        os.write(self._pipe, f"{json.dumps([key, value])}\n".encode())


def _current_step() -> str:
    """Name the outermost step on the stack, or else the command."""
    # Outside work has a thread of its own, while its step waits in the main one.
    tops = sys._current_frames()[threading.main_thread().ident], sys._getframe()
    frames = [frame for top in tops for frame, _ in list(traceback.walk_stack(top))[::-1]]
    for package in (_OF_STEPS, "fdrflow.admin."):
        for frame in frames:
            name = frame.f_code.co_name
            if frame.f_globals["__name__"].startswith(package) and name in _STEPS:
                return _STEPS[name]
    return "other"


_OF_STEPS = ("fdrflow.night", "fdrflow.intake.", "fdrflow.deciding.", "fdrflow.deliver.")
_STEPS = {
    **dict.fromkeys(["start", "pull"], "starting and reading"),
    "record": "recording",
    "decide": "deciding",
    "publish": "publishing",
    "notify": "sending digests",
    **dict.fromkeys(["undo", "register", "restart_family", "resolve"], "giving another command"),
}
