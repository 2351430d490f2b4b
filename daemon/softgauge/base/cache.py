"""Where compiled code is kept. Whoever can write there can run code as this user, so the folder is private."""

import atexit
import functools
import logging
import os
import shutil
import tempfile
from pathlib import Path

_log = logging.getLogger(__name__)


def _preferred() -> Path:
    if chosen := os.environ.get("SOFTGAUGE_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "softgauge"


def _claim(folder: Path) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        raise PermissionError(f"other users can write to {folder}")
    tempfile.TemporaryFile(dir=folder).close()
    return folder


@functools.cache
def cache_folder() -> Path:
    try:
        return _claim(_preferred())
    except (OSError, RuntimeError) as error:
        _log.warning("No code cache (%s), so each start compiles. Set SOFTGAUGE_CACHE to a private folder.", error)
    folder = tempfile.mkdtemp(prefix="softgauge-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
