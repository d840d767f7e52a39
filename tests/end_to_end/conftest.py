from contextlib import closing

import pytest

from tests.support.listeners import Webhook
from tests.support.project import Project
from tests.support.recovery import clean_nights


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """What undisturbed runs leave and announce, which is the same on every database."""
    with closing(Webhook()) as webhook:
        return clean_nights(Project(tmp_path_factory.mktemp("clean")), webhook)
