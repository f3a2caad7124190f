"""Python runs this as it starts. It gives the backend's child processes the card that their parent emulates."""

import json
import os
import sys

if (card := os.environ.get("UNBAKE_EMULATED_CARD")) and any(
    x.partition(".")[0] == "unbake" for x in sys.orig_argv
):
    from unbake import device

    device.available()  # it finds LLVM, which has to come before Dr.Jit is imported
    from emulation import Card, emulating

    emulation = emulating(Card(**json.loads(card)))
    emulation.__enter__()
