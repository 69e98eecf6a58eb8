"""Sites that are not a flow: lines, bills of their own, and batteries.

A model of each such site settles what its batteries do and how its room is shared among its
branches. What is left is a flow under limits in kW, which `_schedule` plans.
"""
