"""Ctrl-C, SIGTERM and SIGHUP: one KeyboardInterrupt in the main thread, which then clears up."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any, TypeVar

T = TypeVar("T")
_NAMES = "SIGINT", "SIGTERM", "SIGHUP"
_SIGNALS = [each for each in signal.Signals if each.name in _NAMES]
# For so many seconds after the first signal, no other cuts the clearing up short.
_GRACE = 10.0
_LONGEST_EXIT = 3.0


@contextmanager
def interruptible(last: bool = False) -> Iterator[None]:
    """A signal that is ignored, as under nohup, or that the user handles is left alone.

    Once all is cleared up, SIGTERM and SIGHUP end the process as they would have. But if this is
    the `last` thing that the process does, its exit is left to the caller, and is quiet and short.
    """
    usual = signal.SIG_DFL, signal.default_int_handler
    before = {each: handler for each in _SIGNALS if (handler := signal.getsignal(each)) in usual}
    if not before or threading.current_thread() is not threading.main_thread():
        yield
        return
    received: dict[int, float] = {}
    report = sys.unraisablehook

    def interrupt(number: int, frame: object) -> None:
        repeated = bool(received) and is_interrupted()
        received.setdefault(number, now := time.monotonic())
        if last:
            # Dask and asyncio report each task and connection that is cut short.
            logging.disable()
        if not repeated or now - min(received.values()) > _GRACE:
            raise KeyboardInterrupt

    def repeat(lost: Any) -> None:
        """Python drops what is raised in a `__del__`, such as that of a future."""
        if lost.exc_type is KeyboardInterrupt and received:
            threading.Timer(0.01, signal.pthread_kill, (main, next(iter(received)))).start()
        else:
            report(lost)

    main, sys.unraisablehook = threading.get_ident(), repeat
    try:
        for each in before:
            signal.signal(each, interrupt)
        yield
    except Exception as error:
        # An import or a compiler that is interrupted raises an error of its own.
        if received:
            raise KeyboardInterrupt from error
        raise
    finally:
        sys.unraisablehook = report
        for each, handler in before.items():
            signal.signal(each, signal.SIG_IGN if last else handler)
        if last and received:
            _limit_exit()
        for number in received.keys() - {signal.SIGINT}:
            signal.raise_signal(number)


def is_interrupted() -> bool:
    """Whether this thread is clearing up after a KeyboardInterrupt."""
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def sheltered_thread() -> ThreadPoolExecutor:
    """No signal from the terminal reaches it, nor the threads and processes that it starts.

    A worker would answer Ctrl-C with a traceback. It still obeys SIGTERM, which its nanny sends.
    """
    return ThreadPoolExecutor(1, "qsgw-sheltered", _block_terminal)


@contextmanager
def sheltered(manager: AbstractContextManager[T]) -> Iterator[T]:
    """Enter and leave in a `sheltered_thread`, so that an interrupt leaves neither half done."""
    stack = ExitStack()
    with sheltered_thread() as thread:
        try:
            yield thread.submit(stack.enter_context, manager).result()
        finally:
            leaving = thread.submit(stack.__exit__, *sys.exc_info())
            leaving.result()


def _limit_exit() -> None:
    """Python's exit would wait for each thread that the interrupt has left at work."""
    timer = threading.Timer(_LONGEST_EXIT, os._exit, [1])
    timer.daemon = True
    timer.start()


def _block_terminal() -> None:
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
        # Its start unblocks SIGINT, so it must not be left to the first worker.
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
