"""Scratch folders that `nobody` can enter, which pytest's own are not."""

import atexit
import shutil
import tempfile
from pathlib import Path


def open_folder():
    folder = Path(tempfile.mkdtemp(prefix="arbiter-test-"))
    folder.chmod(0o755)
    return folder


def folder_until_exit():
    folder = open_folder()
    atexit.register(shutil.rmtree, folder)
    return folder
