"""A graph in a few constants, for what cannot evaluate it: where a recovery starts, and what it leaves alone."""

from typing import Any

import numpy as np

from unbake.formats.bundle import Input, Material, Texture
from unbake.formats.color import linear_from_srgb
from unbake.formats.shader import Graph, Node, Socket

from .shortcuts import MATH

UNKNOWN = 0.5  # the guess for a value that varies
TEXELS_ACROSS = 64  # about so many rows and columns of an image give its mean
FACING_FRESNEL = 0.1  # about the mean of a dielectric's reflectance over all views
TYPICAL = {"Is Camera Ray": 1.0, "AO": 1.0, "Backfacing": 0.0, "Fresnel": FACING_FRESNEL}
COLOR_SOCKETS = ("Base Color", "Color", "Value", "Vector")  # what a node most likely passes on
METALS = ("BSDF_GLOSSY", "BSDF_ANISOTROPIC", "BSDF_METALLIC")
GLASSES = ("BSDF_GLASS", "BSDF_REFRACTION")
MATTE_ROUGHNESS = 0.5  # for a shader that has no gloss


def _mean_texel(texture: Texture) -> np.ndarray:
    steps = np.maximum(np.array(texture.pixels.shape[:2]) // TEXELS_ACROSS, 1)
    texels = texture.pixels[:: steps[0], :: steps[1]].reshape(-1, 4).astype(np.float64)
    if texture.srgb:
        texels[:, :3] = linear_from_srgb(texels[:, :3])
    return texels.mean(0)


class _Guesses:
    """About the mean of every output, as three numbers, on a camera ray."""

    def __init__(self, graph: Graph, textures: list[Texture]) -> None:
        self._graph, self._textures = graph, textures
        self._values: dict[tuple[int, str], np.ndarray] = {}
        for node in graph.nodes:
            for socket in node.inputs:
                if not socket.value and (socket.node, socket.output) not in self._values:
                    guess = self._guess(graph.nodes[socket.node], socket.output)
                    self._values[socket.node, socket.output] = np.resize(np.nan_to_num(guess), 3)

    def _value(self, socket: Socket) -> np.ndarray:
        return np.resize(socket.value, 3) if socket.value else self._values[socket.node, socket.output]

    def inputs(self, node: Node) -> dict[str, np.ndarray]:
        return {socket.name: self._value(socket) for socket in node.inputs}

    def _guess(self, node: Node, output: str) -> Any:
        inputs, options = self.inputs(node), {option.name: option.value for option in node.options}
        if node.kind in ("TEX_IMAGE", "TEX_ENVIRONMENT", "VALTORGB"):
            texture = self._textures[node.texture]
            texel = (
                texture.pixels[0].astype(float).mean(0) if node.kind == "VALTORGB" else _mean_texel(texture)
            )
            return texel[3] if output == "Alpha" else texel[:3]
        if node.kind in ("MIX", "MIX_RGB"):
            factor, first, second = list(inputs.values())[:3]
            mode = options.get("blend_type", "MIX")
            blended = {"MIX": second, "MULTIPLY": first * second, "ADD": first + second}.get(mode, first)
            return first + (blended - first) * factor.clip(0, 1)
        if node.kind == "MATH" and options["operation"] in MATH and "THAN" not in options["operation"]:
            return MATH[options["operation"]](inputs["Value"][0], inputs["Value_001"][0])
        if node.kind == "MAP_RANGE" and "To Min" in inputs:
            return (inputs["To Min"] + inputs["To Max"]) / 2
        if node.kind == "INVERT":
            return inputs["Color"] + (1 - 2 * inputs["Color"]) * inputs["Fac"]
        if node.kind == "DOT":
            return inputs["Vector"] @ inputs["Weights"]
        if node.kind in ("TEX_CHECKER", "TEX_BRICK") and output == "Color":
            return (inputs["Color1"] + inputs["Color2"]) / 2
        if node.kind in ("FRESNEL", "LIGHT_PATH") or output in TYPICAL:
            return TYPICAL.get(output, FACING_FRESNEL * (node.kind == "FRESNEL"))
        passed = [
            inputs[name] for name in COLOR_SOCKETS if name in inputs and not node.kind.startswith("TEX_")
        ]
        return passed[0] if passed and node.kind != "MATH" else UNKNOWN

    def weights(self) -> list[float]:
        """Of each node in the mix of shaders."""
        nodes = self._graph.nodes
        weights = [0.0] * (len(nodes) - 1) + [1.0]
        for index, node in reversed(list(enumerate(nodes))):
            factor = float(self.inputs(node)["Fac"][0].clip(0, 1)) if node.kind == "MIX_SHADER" else None
            for socket in node.inputs:
                if socket.name in ("Surface", "Shader", "Shader_001"):
                    share = 1 if factor is None else 1 - factor if socket.name == "Shader" else factor
                    weights[socket.node] += weights[index] * share
        return weights


def _leaf(kind: str, inputs: dict[str, np.ndarray]) -> list[float]:
    """Red, green, blue, roughness, metallic, transmission and the index of refraction."""

    def number(name: str, otherwise: float) -> float:
        return float(inputs[name][0]) if name in inputs else otherwise

    color = inputs.get("Base Color", inputs.get("Color", np.full(3, UNKNOWN)))
    glossy = kind in (*METALS, *GLASSES, "BSDF_PRINCIPLED")
    roughness = number("Roughness", MATTE_ROUGHNESS) if glossy else MATTE_ROUGHNESS
    shares = number("Metallic", kind in METALS), number("Transmission Weight", kind in GLASSES)
    return [*np.clip([*color, roughness, *shares], 0, 1), 1.5 if kind in METALS else number("IOR", 1.5)]


def emits(graph: Graph) -> bool:
    def glows(node: Node) -> bool:
        sockets = [one for one in node.inputs if one.name in ("Emission Color", "Emission Strength")]
        return node.kind == "EMISSION" or (bool(sockets) and all(any(one.value or (1,)) for one in sockets))

    return any(map(glows, graph.nodes))


def summarised(name: str, graph: Graph, textures: list[Texture]) -> Material:
    guesses = _Guesses(graph, textures)
    total, solid, clear = np.zeros(7), 0.0, 0.0
    for node, weight in zip(graph.nodes, guesses.weights(), strict=True):
        inputs = guesses.inputs(node)
        if node.kind == "BSDF_TRANSPARENT":
            clear += weight * float(inputs["Color"].mean())
        elif node.kind.startswith(("BSDF_", "SUBSURFACE")):
            alpha = float(inputs["Alpha"][0].clip(0, 1)) if "Alpha" in inputs else 1.0
            total += np.multiply(_leaf(node.kind, inputs), weight)
            solid, clear = solid + weight, clear + weight * (1 - alpha)
    *color, roughness, metallic, transmission, ior = (total / solid).tolist() if solid else [0.0] * 6 + [1.5]
    return Material(
        name,
        base_color=Input(tuple(color)),
        roughness=Input((roughness,)),
        metallic=Input((metallic,)),
        transmission=Input((transmission,)),
        alpha=Input((min(max(1 - clear, 0.0), 1.0),)),
        emission=Input((float(emits(graph)),) * 3),
        ior=ior,
        graph=graph,
    )
