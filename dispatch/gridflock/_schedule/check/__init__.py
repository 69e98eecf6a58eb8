"""The check of a finished schedule, which imports only `model` and so shares no solver code."""
