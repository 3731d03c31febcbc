"""Writing that either happens whole or not at all."""

import os
import secrets
from pathlib import Path

from lattraj.errors import InputError


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    """Replace a file atomically. A failure leaves the old file as it was, and nothing beside it."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error
