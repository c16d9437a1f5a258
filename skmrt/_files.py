"""Write a file whole or not at all."""

import errno
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path


def _copy_permissions(old: Path, new: Path) -> None:
    """Carry over the mode and any access lists, and the group and owner where that is allowed."""
    with suppress(OSError, AttributeError):  # Windows has no chown
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)
    with suppress(PermissionError):  # some shared drives have no modes to set
        shutil.copystat(old, new)


def write_atomically(content: bytes, path: str | os.PathLike[str]) -> None:
    """Write beside `path` and then rename, so that no reader meets half a file."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"path={str(path)!r} is in a folder that does not exist. Create it."
        )
    # A rename would replace a file that a plain write may not touch.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(
            errno.EACCES,
            "The file is read-only. Make it writable, or choose another name",
            str(path),
        )
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():  # before the content, which may be for few readers
                _copy_permissions(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:  # which names the draft
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):  # there is none after a success, or where none could be made
            draft.unlink()
