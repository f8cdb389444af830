"""Do something again and again, for as long as a block runs."""

import contextlib
import threading


@contextlib.contextmanager
def repeating(action, interval):
    done = threading.Event()

    def repeat():
        action()
        while not done.wait(interval):
            action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
