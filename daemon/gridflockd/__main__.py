"""`python -m gridflockd` is the `gridflock` command."""

from gridflockd.cli import main

main()
