"""Keep what is derived from a model, or from its LP, for just as long as that lives."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")


def kept_with_owner(most: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Keep a function's `most` latest results for each first argument. None may refer back to that."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        by_owner: WeakKeyDictionary[Any, dict[Any, T]] = WeakKeyDictionary()

        @wraps(function)
        def call(owner: Any, *arguments: Any) -> T:
            kept = by_owner.setdefault(owner, {})
            result = kept.pop(arguments) if arguments in kept else function(owner, *arguments)
            kept[arguments] = result
            for oldest in list(kept)[:-most]:
                kept.pop(oldest, None)
            return result

        return call

    return decorate
