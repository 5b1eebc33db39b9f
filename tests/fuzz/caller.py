"""Calls the members of public classes in any order, with fitting and with absurd arguments."""

import ast
import copy
import gc
import inspect
import sys
from collections import defaultdict
from contextlib import suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from random import Random

_SPECIAL = {"__init__", "__iter__", "__next__", "__len__", "__repr__", "__enter__", "__exit__"}
_EDGES = [
    sign * 2**bits + off for bits in (8, 31, 32, 63, 64) for sign in (1, -1) for off in (-1, 0)
]
_PLAIN = [None, None, None, 0, 1, -1, 10, True, 0.5, float("nan"), "", "book", "\ud800", b"", b"\1"]
_NEVER_ABSURD = {"timeout_ns"}  # It would be obeyed.
_MOST_KEPT, _DEEPEST = 6, 3


class Slip(Exception):
    """What a plugin raises halfway."""


@cache
def is_compiled(cls):
    file = getattr(sys.modules.get(cls.__module__), "__file__", None) or ""
    return cls.__module__.startswith("pitfeed") and file.endswith(tuple(EXTENSION_SUFFIXES))


@cache
def members(cls):
    own = {name for base in cls.__mro__[:-1] for name in vars(base)}
    return sorted(name for name in own if not name.startswith("_") or name in _SPECIAL)


@cache
def parameters(cls, name):
    """Each one's name, whether it may be left out, and whether it must be named."""
    if name == "__init__" and is_compiled(cls):  # Only the stub knows a compiled constructor's.
        stub = Path(sys.modules[cls.__module__].__file__)
        stub = stub.with_name(cls.__module__.rpartition(".")[2] + ".pyi")
        tree = ast.parse(stub.read_text() if stub.exists() else "")
        bodies = [c.body for c in tree.body if getattr(c, "name", "") == cls.__name__]
        found = [f.args for body in bodies for f in body if getattr(f, "name", "") == name]
        return [(a.arg, False, False) for each in found for a in each.args[1:]] + [
            (a.arg, True, True) for each in found for a in each.kwonlyargs
        ]
    try:
        found = inspect.signature(getattr(cls, name)).parameters.values()
    except ValueError:
        return []
    return [
        (p.name, p.default is not p.empty, p.kind == p.KEYWORD_ONLY)
        for p in found
        if p.name != "self" and p.kind != p.VAR_KEYWORD
    ]


class Unruly:
    """Passes for a number or a collection, lies about its length, and meddles when it is read."""

    def __init__(self, caller, value):
        self._caller, self._value = caller, value

    def __index__(self):
        self._caller.meddle()
        return self._value if type(self._value) is int else 1

    def __len__(self):
        return self._caller.rng.choice((0, 1, 2, 1000))

    def __iter__(self):
        for item in self._value if isinstance(self._value, list | tuple) else [self._value]:
            self._caller.meddle()
            yield item

    def __getitem__(self, index):
        return self._caller.rng.choice([self._caller.absurd(), *self])

    def __contains__(self, item):
        self._caller.meddle()
        return self._caller.rng.random() < 0.5


class Caller:
    """`fitting` maps a parameter's name, or `Class.name`, to a function that makes a value for it.

    Under a class, it has a function that makes an instance, if the constructor is not enough.
    `checks` maps a class to a function that must accept every instance that a call returns.
    """

    def __init__(self, seed, classes, fitting, checks, log):
        self.seed, self.rng = seed, Random(seed)
        self.loop_items = []
        """The latest snapshots and definitions that a strategy was handed."""
        self.succeeded = set()
        self._classes, self._fitting, self._checks, self._log = classes, fitting, checks, log
        self._kept = defaultdict(list)
        self._favourites = []
        self._depth = 0

    def keep(self, value):
        """For later calls, as receiver or as argument. Returns it."""
        if cls := self._class_of(value):
            kept = self._kept[cls] = [*(e for e in self._kept[cls] if e is not value), value]
            if len(kept) > _MOST_KEPT:
                del kept[self.rng.randrange(_MOST_KEPT)]
        return value

    def any(self, cls):
        kept = self._kept[cls] or [None]
        return kept[-1] if self.rng.random() < 0.6 else self.rng.choice(kept)

    def absurd(self, instead_of=None):
        rng = self.rng
        return rng.choice(
            (
                lambda: rng.choice(_PLAIN),
                lambda: rng.choice(_PLAIN),
                lambda: rng.choice(_EDGES),
                lambda: self.any(rng.choice(self._classes)),
                lambda: rng.choice((list, tuple))([rng.choice(_PLAIN), instead_of]),
                lambda: rng.choice((object(), {}, [], {None: None}, bytearray(13), int)),
                lambda: Unruly(self, instead_of),
            )
        )()

    def pick_favourites(self):
        """A few members to call often, so that a fault that needs two or three is met."""
        every = [(cls, name) for cls in self._classes for name in members(cls)]
        failing = [each for each in every if f"{each[0].__name__}.{each[1]}" not in self.succeeded]
        self._favourites = self.rng.sample(every, 5) + self.rng.sample(
            failing, min(2, len(failing))
        )

    def call(self, receiver=None):
        """One call. Any ordinary exception is a right answer to it."""
        rng, name = self.rng, None
        if receiver is None:
            known = [*self._classes, *(c for c in self._kept if c not in self._classes)]
            (cls,) = rng.choices(known, [3 + len(members(each)) for each in known])
            if rng.random() < 0.5:
                cls, name = rng.choice(self._favourites)
            receiver = self.any(cls)
            if receiver is None or rng.random() < 0.08:
                return self.attempt(cls, "__init__", lambda: self._construct(cls))
        cls = self._class_of(receiver)
        name = name or rng.choice(members(cls))
        if name == "__init__" and rng.random() < 0.7:
            return None
        return self.attempt(cls, name, lambda: self._use(cls, receiver, name))

    def meddle(self, *at_hand):
        """What a careless plugin does in the middle of someone else's call."""
        near = [each for each in at_hand if self._class_of(each)]
        if self._depth < _DEEPEST:
            for _ in range(self.rng.choice((1, 1, 2, 6))):
                self.call(self.rng.choice(near) if near and self.rng.random() < 0.4 else None)
        if self.rng.random() < 0.1:
            raise Slip

    def _class_of(self, value):
        for cls in type(value).__mro__:
            if cls in self._classes or is_compiled(cls):
                return cls
        return None

    def attempt(self, cls, name, action):
        self._log.write(f"{self.seed}: {'  ' * self._depth}{cls.__name__}.{name}\n")
        self._depth += 1
        try:
            result = action()
        except (SystemError, AssertionError):
            raise
        except Exception:
            return None
        finally:
            self._depth -= 1
        self.succeeded.add(f"{cls.__name__}.{name}")
        if check := self._checks.get(type(result)):
            try:
                check(self, result)
            except Exception as error:  # Or a call further out would take it for an answer.
                raise AssertionError(f"{cls.__name__}.{name} gave a bad result") from error
        if self.rng.random() < 0.005:
            gc.collect(1)
        return self.keep(result)

    def _construct(self, cls):
        draw = self.rng.random()
        if draw < 0.15:
            return cls.__new__(cls)
        if draw < 0.3:
            with suppress(TypeError):  # It may be final.
                return type("Forgetful", (cls,), {"__init__": lambda self: None})()
        if draw < 0.35:
            return copy.copy(self.any(cls))
        if cls in self._fitting and draw < 0.9:
            return self._fitting[cls](self)
        return self.invoke(cls, "__init__", cls)

    def _use(self, cls, receiver, name):
        member = inspect.getattr_static(cls, name)
        if inspect.isdatadescriptor(member):
            draw = self.rng.random()
            if draw < 0.2:
                setattr(receiver, name, self.absurd())
            elif draw < 0.25:
                delattr(receiver, name)
            return getattr(receiver, name)
        if inspect.isclass(member) or not callable(getattr(cls, name)):
            return getattr(receiver, name)
        return self.invoke(cls, name, getattr(receiver, name))

    def invoke(self, cls, name, function):
        rng, by_place, by_name = self.rng, [], {}
        chance, skipped = rng.choice((0, 0, 0.3, 0.7)), False
        for parameter, optional, named in parameters(cls, name):
            if optional and rng.random() < 0.5:
                skipped = True
                continue
            make = self._fitting.get(f"{cls.__name__}.{parameter}") or self._fitting.get(parameter)
            value = make(self) if make else None
            if not make or (rng.random() < chance and parameter not in _NEVER_ABSURD):
                value = self.absurd(value)
            if named or skipped:
                by_name[parameter] = value
            else:
                by_place.append(value)
        return function(*by_place, **by_name)
