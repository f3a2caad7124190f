import pytest

from bundles import lit_box
from recover_fits import photograph


@pytest.fixture(scope="session")
def box_photos(tmp_path_factory):
    return photograph(lit_box(), tmp_path_factory.mktemp("photos"), 256)
