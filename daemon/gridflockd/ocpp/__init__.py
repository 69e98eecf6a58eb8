"""The central system for OCPP 1.6 and 2.0.1: a gateway that holds no planning logic."""
