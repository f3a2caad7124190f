"""On Windows, have Dr.Jit's kernels linked as ELF objects, as on Linux.

In COFF, Windows' own format, each floating-point constant is a symbol. Dr.Jit 1.5 links without claiming those, and
LLVM then works on memory that is not its own: the heap is corrupted, and the process ends some kernels later
(drjit-core's pull request 202). ELF has no such symbols, and the code stays the same, calling convention included.

Dr.Jit compiles for whatever LLVM names as its default target, and neither has a setting for that. So the function
that names it is redirected, in this process's memory alone.
"""

import ctypes
import struct
import sys
from typing import Any

ELF = b"-elf"  # at the end of a target triple
PAGE_EXECUTE_READWRITE = 0x40


def call_with(function: int, argument: int) -> bytes:
    """The x86-64 code `mov rcx, argument; mov rax, function; jmp rax`."""
    return struct.pack("<2sQ2sQ2s", b"\x48\xb9", argument, b"\x48\xb8", function, b"\xff\xe0")


if sys.platform == "win32":

    def ask_for_elf(library: str) -> None:
        """Before Dr.Jit is imported. `library` is the name by which that will load LLVM."""
        try:
            llvm = ctypes.CDLL(library, winmode=0)
            default_triple, copy = llvm.LLVMGetDefaultTargetTriple, llvm.LLVMCreateMessage
        except (OSError, AttributeError):
            return  # Dr.Jit will do without it too
        default_triple.restype, copy.restype = ctypes.c_char_p, ctypes.c_void_p
        triple = default_triple()
        if triple.startswith(b"x86_64") and not triple.endswith(ELF):
            # Each caller frees what it gets, so each gets a copy.
            _overwrite(_address(default_triple), call_with(_address(copy), copy(triple + ELF)))

    def _address(function: Any) -> int:
        return ctypes.cast(function, ctypes.c_void_p).value or 0

    def _overwrite(address: int, code: bytes) -> None:
        protect = ctypes.WinDLL("kernel32", use_last_error=True).VirtualProtect
        place, before = (ctypes.c_void_p(address), ctypes.c_size_t(len(code))), ctypes.c_ulong()
        if not protect(*place, PAGE_EXECUTE_READWRITE, ctypes.byref(before)):
            raise ctypes.WinError(ctypes.get_last_error())
        ctypes.memmove(address, code, len(code))
        protect(*place, before, ctypes.byref(before))

else:

    def ask_for_elf(library: str) -> None:
        """Only Windows needs it."""
