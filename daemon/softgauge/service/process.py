"""The service as a process: signals in, a clean exit out."""

import asyncio
import os
import signal
import sys
import threading
from collections.abc import Awaitable, Callable

from softgauge.service.pipeline import THREAD_NAME

# Reading a socket gives up the interpreter's lock, and by default waits 5 ms to get it back from a busy engine.
_SWITCH_INTERVAL = 0.0002  # s


def run_until_signalled(work: Callable[[asyncio.Event], Awaitable[None]]) -> None:
    """Run `work` with an event that SIGTERM or SIGINT sets. A second signal ends the process at once."""

    async def main() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()

        def on_signal(number: int) -> None:
            signal.signal(number, signal.SIG_DFL)
            stop.set()

        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, on_signal, number)
        await work(stop)

    sys.setswitchinterval(_SWITCH_INTERVAL)
    asyncio.run(main())
    _abandon_compilation()


def _abandon_compilation() -> None:
    """A compiler cannot be interrupted, and Python would wait for its thread."""
    for thread in threading.enumerate():
        if thread.name.startswith(THREAD_NAME):
            thread.join(0.5)
            if thread.is_alive():
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(0)
