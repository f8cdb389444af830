"""Imports that wait for their first use. Most of a short command's time goes to imports."""

from __future__ import annotations

import contextlib
import importlib
import sys
import types
import typing as t


class _Deferred(types.ModuleType):
    """Python's LazyLoader would load at the `import` statement itself, which reads `__spec__`."""

    def __getattr__(self, attribute: str) -> object:
        self.withdraw()
        module = importlib.import_module(self.__name__)
        vars(self).update(vars(module))
        return getattr(module, attribute)

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


@contextlib.contextmanager
def deferred(*names: str) -> t.Iterator[None]:
    """Code that imports one of these within the block gets a proxy, which loads it when it is first used."""
    proxies = [_Deferred(name) for name in names if name not in sys.modules]
    for proxy in proxies:
        package, __, name = proxy.__name__.rpartition(".")
        if package:
            setattr(importlib.import_module(package), name, proxy)
        sys.modules[proxy.__name__] = proxy
    try:
        yield
    finally:
        for proxy in proxies:
            proxy.withdraw()
