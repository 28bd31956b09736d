"""What a model prints goes to a file, whose tail explains a failure."""

import contextlib
import os

_TAIL_BYTES = 2000


def tail(path: str | os.PathLike[str], *folders: str) -> str:
    """Without the names of `folders`, which differ from run to run."""
    with contextlib.suppress(OSError), open(path, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        text = file.read().decode(errors="replace").replace("\0", "")
        for folder in folders:
            text = text.replace(os.path.join(folder, ""), "")
        return text.strip()
    return ""
