"""The OCPP central system with its broker and its database, in the daemon or on its own."""
