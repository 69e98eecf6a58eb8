"""`gridflock compile`."""

import typer

from gridflockd.cli._exit import fail


def compile() -> None:
    """Compile the solver ahead of the first start. Run it as the daemon's user."""
    import os
    import tempfile
    from pathlib import Path

    from gridflockd.control.planning.rehearsal import rehearse_models
    from gridflockd.control.warmup import warm_up

    if folder := os.environ.get("NUMBA_CACHE_DIR"):
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            fail(f"cannot write in NUMBA_CACHE_DIR, {folder}: {error.strerror}")
    warm_up()
    rehearse_models()
    typer.echo("the solver is compiled")
