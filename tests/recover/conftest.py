import pytest

from bundles import lit_box
from unbake.formats.settings import RenderSettings
from unbake.images import write_image
from unbake.render import render


@pytest.fixture(scope="session")
def box_photos(tmp_path_factory):
    folder, box = tmp_path_factory.mktemp("photos"), lit_box()
    files = {camera.name: folder / f"{camera.name}.exr" for camera in box.cameras}
    for name, path in files.items():
        write_image(path, render(box, RenderSettings(samples=256), name))
    return files
