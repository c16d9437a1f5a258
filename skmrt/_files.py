"""Write a file whole or not at all."""

import os
import secrets
from pathlib import Path


def write_atomically(content: bytes, path: str | os.PathLike[str]) -> None:
    """Write beside `path` and then rename, so that no reader meets half a file."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"path={str(path)!r} is in a folder that does not exist. Create it."
        )
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
