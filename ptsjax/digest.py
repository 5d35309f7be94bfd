"""A hash of the package's source: another release, or an edit, may give other numbers."""

import hashlib
from functools import cache
from pathlib import Path


@cache
def code_digest(*patterns: str) -> str:
    """Of the files that match, or of all."""
    root = Path(__file__).parent
    files = sorted({path for pattern in patterns or ["**/*.py"] for path in root.glob(pattern)})
    return hashlib.sha256(
        b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in files)
    ).hexdigest()
