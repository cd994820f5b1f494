"""Standard output and error that outlast their reader, as in `qsgw run Si.cif 2>&1 | head`."""

import errno
import io
from typing import Any, TextIO


class _Outlasting(io.FileIO):
    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)
        # A terminal that has hung up fails as a bad disk does.
        self._no_reader = errno.EIO if self.isatty() else errno.EPIPE

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno != self._no_reader:
                raise
            return len(data)


def outlasting(stream: TextIO) -> TextIO:
    """Unbuffered, so that a full disk is an error of the command and not of Python's exit."""
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    file = _Outlasting(stream.fileno())
    return io.TextIOWrapper(file, stream.encoding, "backslashreplace", write_through=True)
