"""The rule for names that become one level of a topic: devices, gateways and sites."""

MAX_NAME_LENGTH = 128


def name_fault(name: str) -> str | None:
    """What is wrong with a name, as the end of a sentence, or None."""
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        return f"must have 1 to {MAX_NAME_LENGTH} characters"
    if not name.isprintable() or "/" in name or "+" in name or "#" in name:
        return "must be printable, without /, + or #"
    if name in (".", ".."):
        return "must not be . or .., which no URL can hold"
    return None
