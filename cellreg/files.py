"""Write a file so that a failure, such as a full disk, leaves the earlier file as it was."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator

from cellreg.errors import CellRegError


@contextlib.contextmanager
def replacing(name: str) -> Iterator[str]:
    """Yield a temporary path with the extension of `name`, and move that file to `name` if the block succeeds."""
    target = os.path.realpath(name)  # write through a link, not over it
    extension = os.path.splitext(name)[1][:16]
    temporary = os.path.join(os.path.dirname(target), f".cellreg-{uuid.uuid4().hex}{extension}")
    try:
        if os.path.exists(target) and not os.path.isfile(target):
            raise CellRegError(f"Cannot write '{name}': it is a folder or a device. Give the name of a file.")
        if os.path.exists(target) and not (os.access(target, os.W_OK) and os.stat(target).st_mode & 0o222):
            raise CellRegError(f"Cannot write '{name}': it is read-only. Choose another name, or make it writable.")
        yield temporary
        with open(temporary, "r+b") as file:
            os.fsync(file.fileno())
        if os.path.exists(target):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise CellRegError(
            f"Cannot write '{name}': {error.strerror or error}. Check that its folder exists, is writable and has room."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(temporary)
