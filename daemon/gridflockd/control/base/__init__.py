"""The values and units that every part of the controller shares."""
