"""`gridflock link ID`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gridflockd.cli._client import DeviceId, Url, device_path, fetch
from gridflockd.cli._exit import fail


def link(
    device_id: DeviceId,
    qr: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the QR code: .svg, .png or .pdf.")
    ] = None,
    revoke: Annotated[bool, typer.Option("--revoke", help="End the present link.")] = False,
    url: Url = None,
) -> None:
    """Show the driver's link for a device or connector, or revoke it. This needs the token."""
    if qr and (revoke or qr.suffix.lower() not in (".svg", ".png", ".pdf")):
        fail("--qr takes a file that ends in .svg, .png or .pdf, and does not go with --revoke")
    answer = fetch(url, f"{device_path(device_id)}/link", "url", "DELETE" if revoke else "POST")
    if revoke:
        typer.echo("The link no longer works. The next one will be new.")
        return
    import segno

    code = segno.make_qr(answer["url"], error="m")
    try:
        if qr:
            code.save(str(qr), scale=8)
        elif sys.stdout.isatty():
            code.terminal(compact=sys.stdout.encoding.lower().startswith("utf"))
    except OSError as error:
        fail(f"cannot write {qr}: {error.strerror}")
    typer.echo(answer["url"])
