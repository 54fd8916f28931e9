"""Writing a file so that a failure leaves the old one as it was."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str], like: Path | None = None) -> Iterator[Path]:
    """Yield a draft beside `path`, which takes its place once the block has succeeded.

    It gets the permissions of the file that it replaces, or else of `like`, if that exists.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    old = next((file.stat() for file in (target, like) if file and file.exists()), None)
    try:
        if old is not None:  # what is private must not be readable in the meantime either
            draft.touch(0o600)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if old is not None:
            _copy_permissions(old, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, file: Path) -> None:
    """As far as this user, the system and the file system allow."""
    for owner, group in (-1, old.st_gid), (old.st_uid, -1):
        with suppress(OSError, AttributeError):
            os.chown(file, owner, group)
    with suppress(OSError):
        file.chmod(stat.S_IMODE(old.st_mode))
