"""Work that an audit's verdict does not need. It is done when its result is first asked for."""

import threading
from collections.abc import Callable

from panelwise.runtime.threads import serial_blas

_lock = threading.RLock()


class Deferred(list[Callable[[], object]]):
    def finish(self) -> None:
        """In order. A step may add others, and one that is interrupted is tried again."""
        with _lock, serial_blas:
            while self:
                self[0]()
                del self[0]
