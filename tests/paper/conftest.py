import pytest

from gridflock._model import forms


@pytest.fixture(params=["by_cuts", "by_devices"])
def either_form(request, monkeypatch):
    """Small fleets are stated device by device; also send them the way of large ones."""
    if request.param == "by_cuts":
        monkeypatch.setattr(forms, "VARIABLES_PER_CUT", 0)
