import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of real data (data/, tables/, cases/), which belongs to others and is not in the project."""
    folder = os.environ.get("JAXGRAD_DATA")
    if not folder:
        pytest.skip("needs the real data: set JAXGRAD_DATA to the folder that holds data/, tables/ and cases/")
    return Path(folder)


@pytest.fixture
def room():
    """For a test that counts compilations: a process that is nearly full would forget its code in the middle."""
