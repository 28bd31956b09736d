"""Server addresses as they may be shown."""

import re


def without_password(url: str) -> str:
    url = re.sub(r"(?<=://)([^:/@]*):.*@", r"\1:***@", url)
    return re.sub(r"(?i)(password=)[^&]*", r"\1***", url)
