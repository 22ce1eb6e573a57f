import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from cell import Cell


@pytest.fixture
def private_cell(tmp_path: Path) -> Iterator[Cell]:
    """A cell with TLS, whose gateway is the principal `door`."""
    with Cell(os.environ["RIMLOCK"], tmp_path) as cell:
        cell.form_with_tls("door")
        cell.add_gateway(*cell.tls("door"))
        yield cell


@pytest.fixture
def cell(tmp_path: Path) -> Iterator[Cell]:
    with Cell(os.environ["RIMLOCK"], tmp_path) as cell:
        cell.form()
        cell.add_gateway()
        yield cell
