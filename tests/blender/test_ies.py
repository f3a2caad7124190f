"""Reading photometric files. `test_node_functions.py` compares what they give with Cycles."""

import bpy
import numpy as np
import pytest

from node_variants import ies_text
from unbake_blender.export.graph.functions import describe
from unbake_blender.export.ies import DamagedProfile, read_profile

GOOD = ies_text(1, [0, 30, 90], [0, 90])


@pytest.mark.parametrize(
    "text",
    [
        GOOD.replace("\r", ""),
        GOOD.replace(",", "\t").replace("\t", "\r\n", 20),
        GOOD.rstrip() + "\x1a",
        GOOD + "END\r\n",
        GOOD.replace("NONE", "lamp.tlt"),
        GOOD.replace("NONE", "INCLUDE\r\n1\r\n2\r\n0 90\r\n1 0.5"),
    ],
)
def test_the_layout_of_a_file_does_not_matter(text):
    np.testing.assert_array_equal(read_profile(text).resampled(), read_profile(GOOD).resampled())


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("", "TILT="),
        (GOOD[:-20], "ends in its intensities"),
        (GOOD.replace("0, 30, 90", "0, 3O, 90"), "'3O' in its vertical angles"),
        (GOOD.replace("0, 30, 90", "0, nan, 90"), "out of range"),
        (GOOD.replace("0, 30, 90", "90, 30, 0"), "do not rise"),
        (GOOD.replace("3, 2, 1", "3, 2, 7"), "type is 7"),
        (GOOD.replace("3, 2, 1", "-3, 2, 1"), "-3 as the size"),
        (GOOD.replace("3, 2, 1", "3, 0, 1"), "no angles"),
        (ies_text(1, [0], [0]), "do not rise"),
    ],
)
def test_a_damaged_file_is_told_what_is_wrong(text, fault):
    with pytest.raises(DamagedProfile, match=fault):
        read_profile(text)


def test_a_file_is_read_anew_and_a_missing_one_is_named(scene, tmp_path):
    node = bpy.data.materials.new("Holder").node_tree.nodes.new("ShaderNodeTexIES")
    node.mode, node.filepath = "EXTERNAL", str(path := tmp_path / "Küche.ies")
    assert "Küche.ies' cannot be read" in describe(node).warning
    path.write_bytes(GOOD.replace("Made up", "25° Strahler").encode("latin-1"))
    first = describe(node)
    path.write_text(GOOD.replace("0.02", "0.04"))
    assert not first.warning
    assert describe(node).constants["Mean"][0] == pytest.approx(2 * first.constants["Mean"][0])
