"""Output files, written whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

from optmodels.base.errors import SpecificationError


def write_whole(path: str, text: str, inputs: Iterable[Path] = ()) -> None:
    """Write beside `path` and rename, so that a failure leaves any old file as it was."""
    target = Path(path).expanduser()
    try:
        if target.exists() and any(map(target.samefile, inputs)):
            raise SpecificationError(f"{path} is an input of this fit. Write to another file.")
        if target.exists() and not target.is_file():  # a pipe or a device is not to be replaced
            target.write_text(text, "utf-8")
        else:
            _replace(target.resolve(), text)
    except OSError as error:
        raise SpecificationError(f"Cannot write {path}: {error.strerror}.") from None


def _replace(target: Path, text: str) -> None:
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
