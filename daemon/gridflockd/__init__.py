"""The Gridflock service and command line. Nothing in this package is a public Python API."""
