"""The warnings of a command, kept for its record and its report."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class _Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self.messages:
            self.messages.append(record.getMessage())


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Yield a list that grows with each distinct warning. Nested uses share the outer list."""
    log = logging.getLogger("hippoage")
    outer = [handler for handler in log.handlers if isinstance(handler, _Recorder)]
    if outer:
        yield outer[0].messages
        return
    recorder = _Recorder()
    log.addHandler(recorder)
    try:
        yield recorder.messages
    finally:
        log.removeHandler(recorder)
