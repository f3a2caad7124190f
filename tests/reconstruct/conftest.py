import pytest

from reconstruct_scenes import photograph, scene, write_capture


@pytest.fixture(scope="session")
def ball_photos(tmp_path_factory):
    """Their folder is a capture too."""
    folder, bundle = tmp_path_factory.mktemp("ball"), scene()
    write_capture(bundle, folder)
    return photograph(bundle, folder)
