"""Errors whose text is the whole message for the operator."""


class ConfigError(ValueError):
    """A setting is wrong; starting again will not help."""


class StartError(RuntimeError):
    """Something that the daemon needs is not available; the text says what to do."""


class PortInUseError(StartError):
    """Another process listens on the port."""
