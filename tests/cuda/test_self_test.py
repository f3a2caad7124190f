"""A sound card passes, a faulty one does not, and the verdict is remembered."""

import sys
from pathlib import Path

import drjit as dr
import mitsuba as mi
import pyoidn
import pytest
import torch

from unbake import device, device_check, device_survey, doctor, selftest
from unbake.cli import main
from unbake.formats import devices
from unbake.formats.errors import UnbakeError
from unbake.install import nvidia
from unbake.proxy.transfer.model import TransferModel
from unbake.radiosity import fit
from unbake_kernels.integrators import tape
from unbake_kernels.scene.geometry import Hit


@pytest.fixture(scope="module")
def on_cpu():
    return selftest.measure()


def test_a_sound_card_passes_though_it_takes_other_paths(on_cpu, card):
    deviations = device_check.deviations(found := selftest.measure(seed=1), on_cpu)
    assert device_check.difference(found, on_cpu) is None and device_check.difference(on_cpu, {}) is None
    assert 0 < max(deviations.values()) < device_check.TOLERANCE / 2 and len(deviations) == 11
    assert {"denoise", "linear", "_fused_adamw_"} <= {name for name, *_ in card.operations}


def flushed(packed):
    """What arithmetic does to a denormal float on a GPU."""
    bits = dr.reinterpret_array(mi.UInt32, packed.w)
    return mi.Vector4f(packed.x, packed.y, packed.z, dr.select(bits & 0x7F800000 == 0, 0, packed.w))


def test_the_tape_keeps_triangles_where_denormals_are_flushed():
    triangles = mi.UInt32(0, 1, 1 << 22, 1 << 23, 50_000_000, 7)
    hit = Hit(triangles != 7, mi.Float(1), triangles, mi.Vector2f(0.25))
    packed = tape._pack(hit)
    back = tape._unpack(flushed(packed))
    assert list(back.valid) == list(hit.valid) and list(back.triangle)[:5] == list(triangles)[:5]
    assert dr.all(dr.isfinite(packed.w))


def _denormal_tape(patch):
    unpack = tape._unpack
    patch.setattr(tape, "FIRST_TRIANGLE", 1)
    patch.setattr(tape, "_unpack", lambda packed: unpack(flushed(packed)))


def _uphill(patch):
    loss = fit.residual_loss
    patch.setattr(fit, "residual_loss", lambda *arguments: -loss(*arguments))


def _no_bounce(patch):
    indirect = TransferModel._indirect
    patch.setattr(TransferModel, "_indirect", lambda *arguments: indirect(*arguments) * 0)


FAULTS = {
    "colour gradient": (selftest._recovery, _denormal_tape),
    "baked light's picture": (selftest._baked_light, _uphill),
    "proxy's picture": (selftest._proxy, _no_bounce),
    "denoised picture": (selftest._denoiser, lambda x: x.setattr(pyoidn, "denoise", lambda c, *_, **__: c)),
    "network gradient": (
        selftest._network,
        lambda x: x.setattr(torch.Tensor, "relu_", lambda v: v * torch.nan),
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_faulty_card_fails(on_cpu, card, monkeypatch, name):
    part, spoil = FAULTS[name]
    with monkeypatch.context() as patch:
        spoil(patch)
        assert device_check.difference(on_cpu | part(0), on_cpu).startswith(f"its {name} is")


@pytest.fixture
def tests_taken(monkeypatch):
    """The verdicts that the self-test is still to give."""
    verdicts = []
    monkeypatch.setattr(device_check, "fault_of", lambda *_: verdicts.pop(0))
    return verdicts


def chosen(wanted="auto"):
    """The device, the warnings, and what the panel would say of the GPU."""
    warnings = []
    name = device.select(wanted, warnings.append)
    return name, " ".join(warnings), devices.why_not_gpu(devices.read_states(Path(sys.executable)), wanted)


def test_a_failure_is_remembered_until_the_driver_or_a_version_changes(
    untested_card, tests_taken, monkeypatch
):
    tests_taken += ["its furnace is 50% off", "its furnace is 40% off", None]
    assert chosen("cpu") == ("cpu", "", "The device is set to CPU, so the Emulated GeForce is not used.")
    for wanted in ("auto", "auto", "cuda"):
        name, warning, reason = chosen(wanted)
        assert name == "cpu" and reason in warning and "fails its self-test: its furnace is 50% off" in reason
    untested_card.driver = (590, 1)
    assert "40% off" in chosen()[2] and "40% off" in chosen()[2]
    monkeypatch.setattr(device_survey, "__version__", "99")
    assert chosen() == chosen() == ("cuda", "", "") and not tests_taken


def test_the_doctor_tests_a_failed_card_again_and_a_sound_one_not(untested_card, tests_taken):
    tests_taken += ["it crashed with code -11", None]
    assert chosen()[0] == "cpu"
    for _ in range(2):
        findings = doctor.examine(with_blender=False)
        assert "Device: cuda, Emulated GeForce; also cpu" in map(str, findings) and not findings[-1].fatal


def test_a_card_that_was_only_full_is_tested_again(untested_card, tests_taken):
    tests_taken += ["jit_malloc(): out of memory! Could not allocate 1024 bytes", None]
    assert "Close other programs" in chosen()[1] and chosen()[0] == "cuda"


@pytest.mark.parametrize(
    ("capability", "driver", "words"),
    [
        ((6, 1), (580, 1), "too old"),
        ((12, 0), (560, 1), "Update the NVIDIA driver"),
        ((8, 6), (580, 1), "no CUDA build"),
    ],
)
def test_a_card_that_cannot_be_opened_has_its_reason(tmp_path, monkeypatch, capability, driver, words):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(nvidia, "cards", lambda: [nvidia.Card("Some Card", capability, driver, 1 << 33)])
    monkeypatch.setattr(torch.version, "cuda", None)
    monkeypatch.setattr(device_survey, "available", lambda: ("cpu",))
    name, warning, reason = chosen()
    assert (name, warning) == ("cpu", "") and words in reason and "Some Card" in reason
    with pytest.raises(UnbakeError, match=words):
        device.select("cuda")


@pytest.mark.parametrize("content", ["", "[{", "{}", "[1]", '[{"name": "tpu", "hardware": ""}]', "\xff"])
def test_a_damaged_memory_is_none(untested_card, tests_taken, content):
    file = devices.file_of(Path(sys.executable))
    file.parent.mkdir(parents=True)
    file.write_text(content, encoding="latin-1")
    tests_taken.append(None)
    assert chosen()[0] == chosen()[0] == "cuda"


def test_a_card_whose_process_fails_gives_way_to_the_cpu(tmp_path, monkeypatch):
    """One that is announced and is not there, so that its self-test really fails."""
    absent = next(name for name in ("metal", "cuda") if name not in device.available())
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(device_survey, "_cuda", lambda: devices.DeviceState(absent, "Absent GPU"))
    name, warning, _ = chosen()
    assert name == "cpu" and "The Absent GPU fails its self-test" in warning


@pytest.mark.whole_pass
def test_the_command_passes_in_processes_of_its_own(untested_card, capsys):
    assert main(["doctor", "--self-test"]) == 0
    said = capsys.readouterr().out
    assert all(
        line in said for line in ("Testing the GPU", "Self-test of cuda: passed", "Self-test of cpu: passed")
    )
