"""From an optimal flow to segments that chargers can follow: runs, turns and few starts."""
