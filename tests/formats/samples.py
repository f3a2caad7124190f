"""The samples in `released/`, each with its format. They must never be written again."""

from pathlib import Path

from unbake.formats.bundle import BUNDLE
from unbake.formats.capture import IMPORT_PLAN
from unbake.formats.master import MASTER
from unbake.formats.protocol import TARGET
from unbake.formats.proxy import PROXY
from unbake.formats.radiosity import LIGHT_CACHE
from unbake.formats.reconstruction import RECONSTRUCTION
from unbake.formats.result import RECOVERY
from unbake.proxy import checkpoint as proxy
from unbake.reconstruct import state
from unbake.recover.checkpoint import CHECKPOINT

RELEASED = Path(__file__).with_name("released")
FORMATS = {
    "bundle-1": BUNDLE,
    "bundle-2": BUNDLE,
    "recovery-1": RECOVERY,
    "recovery-2": RECOVERY,
    "recovery-3": RECOVERY,
    "master-1": MASTER,
    "checkpoint-2": CHECKPOINT,
    "proxy-1": PROXY,
    "proxy-checkpoint-1": proxy.STATE,
    "light-1": LIGHT_CACHE,
    "plan-1": IMPORT_PLAN,
    "reconstruction-1": RECONSTRUCTION,
    "reconstruction-checkpoint-1": state.STATE,
    "target-1": TARGET,
}
