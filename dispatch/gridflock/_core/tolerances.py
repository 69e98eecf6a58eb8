"""Every tolerance of the exact solver. Each is relative to the largest energy in a slot."""

# An excess or a deficit below this is rounding, and no flow is sent for it.
FLOW = 1e-13

# Slots whose loads differ by less than this form one level. Merging two levels is harmless,
# because ties are settled against each slot's own load; splitting one would not be.
LEVEL = 1e-10

# How closely the device schedules add up to the aggregate before tie-breaking stops.
TIES = 1e-11
