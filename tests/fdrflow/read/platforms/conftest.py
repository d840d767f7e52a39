import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
from urllib3.util import retry

from fdrstore.sources import http
from tests.support.platforms import CONFIG, KEY, GrowthBook, Reading, Statsig


@pytest.fixture(params=[GrowthBook, Statsig])
def kind(request):
    return request.param


@pytest.fixture
def waits(monkeypatch):
    """The seconds that the client slept. They pass on its own clock only."""
    slept = []
    clock = SimpleNamespace(sleep=slept.append, monotonic=lambda: time.monotonic() + sum(slept))
    for module in (http, retry):
        monkeypatch.setattr(module, "time", clock)
    http._sent.clear()
    return slept


@pytest.fixture
def serve(kind, project, monkeypatch, waits):
    """Start a platform with these experiments, as the project's source."""
    monkeypatch.setenv("PLATFORM_KEY", KEY)
    with ExitStack() as stack:

        def start(*trials, config=CONFIG, source=""):
            server = stack.enter_context(closing(kind(*trials)))
            project.configure(config, sources=server.source(source))
            return server

        yield start


@pytest.fixture
def reading(project):
    return Reading(project)
