"""The public surface, as the names by which a user reaches it."""

import inspect

import stgp


def public_names():
    """Map each name, like `stgp.data.grid`, to its object."""
    found = {}
    for name in stgp.__all__:
        member = getattr(stgp, name)
        if inspect.ismodule(member):
            found |= {f"stgp.{name}.{own}": getattr(member, own) for own in member.__all__}
        else:
            found[f"stgp.{name}"] = member
    return found


def public_calls():
    """The public functions and classes, and the methods that stgp gives those, each once."""
    named = {k: v for k, v in public_names().items() if inspect.isclass(v) or _is_ours(v)}
    calls = {call: name for name, call in named.items() if _is_ours(call)}
    for name, kind in named.items():
        members = inspect.getmembers(kind, inspect.isroutine) if inspect.isclass(kind) else ()
        for own, method in members:
            if not own.startswith("_") and _is_ours(method):
                calls.setdefault(getattr(method, "__func__", method), f"{name}.{own}")
    return {name: call for call, name in calls.items()}


def _is_ours(call):
    return callable(call) and (getattr(call, "__module__", None) or "").startswith("stgp")
