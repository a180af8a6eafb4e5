import os
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def pytest_configure(config):
    """Unless one is named, the tests and their subprocesses share a cache of programs that starts empty."""
    if "SCEAM_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["SCEAM_CACHE"] = folder.name


@pytest.fixture(scope="session")
def reference():
    """The folder of reference results. Its tests skip where it is absent, except in CI."""
    folder = Path(os.environ.get("SCEAM_REFERENCE", ROOT.parent / "shared" / "reference"))
    if not folder.is_dir():
        reason = "the reference results are absent: set SCEAM_REFERENCE to their folder"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
