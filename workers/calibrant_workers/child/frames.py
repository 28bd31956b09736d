"""What a runner and its parent say to each other.

The parent writes one JSON command a line. The runner answers in frames.
"""

import struct

HEAD = struct.Struct("<cId")  # kind, length of the payload, seconds

LOADED = b"L"
OUTPUTS = b"O"
FAILURE = b"F"
DEPENDENCIES = b"D"
PROBED = b"P"
OVERGROWN = b"G"
"""Comes before the last result of a runner that should be replaced."""
