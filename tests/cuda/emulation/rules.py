"""torch as it behaves on CUDA. All tensors stay on the CPU, and those that a program has put on the card are marked."""

import torch
from torch.overrides import TorchFunctionMode

from .card import Breach, holder, is_on_card, put_on

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
REAL_GENERATOR = torch.Generator
PACKET_BYTES = 32  # Dr.Jit's widest load on CUDA, which faults at any other address than a multiple of it
PLACES = {"device": (CPU, CUDA), "is_cuda": (False, True), "is_cpu": (True, False)}
# These take a tensor without dimensions from the host as they would a number.
TAKE_SCALARS = {
    *("add", "sub", "rsub", "mul", "div", "truediv", "floordiv", "floor_divide", "mod", "remainder", "pow"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor"),
    *("where", "maximum", "minimum", "clamp_min", "clamp_max", "fill", "masked_fill"),
}
# These read only the shape or the type of their other tensors.
ANY_DEVICE = {"view_as", "expand_as", "reshape_as", "_has_compatible_shallow_copy_type"}
UNINITIALISED = {"empty", "empty_like", "new_empty"}
READ_BACK = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__"}
FROM_DATA = {"tensor", "as_tensor", "asarray", "new_tensor"}
CPU_ONLY = {"histogram", "histogramdd", "apply_", "map_", "to_mkldnn"}
FLOATS_ONLY = {"matmul", "mm", "bmm", "mv", "dot", "addmm", "einsum", "linear", "conv2d"}


class Generator(REAL_GENERATOR):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.on_card = _means_card(device)


def _means_card(device):
    return torch.device(device).type == "cuda"


def _tensors(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _size(tensor):
    return tensor.numel() * tensor.element_size()


def _plain(name):
    """`add` for `__radd__`, `__iadd__` and `add_`."""
    word = name.strip("_")
    return word[1:] if name.startswith(("__r", "__i")) and word[1:] in TAKE_SCALARS else word


def _check_layouts(*lists):
    """Of parameters, gradients and Adam's moments, which CUDA's fused kernel walks through side by side."""
    for tensors in zip(*lists, strict=True):
        strides = {tuple(step for step, n in zip(x.stride(), x.shape, strict=True) if n > 1) for x in tensors}
        if len(strides) > 1 or len({x.dtype for x in tensors}) > 1:
            raise Breach("a fused optimiser has tensors of different layouts")


class CudaRules(TorchFunctionMode):
    def __init__(self, card):
        super().__init__()
        self.card = card

    def __torch_function__(self, function, _types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        special = getattr(self, f"on_{name.strip('_')}", None)
        result = (special or self.run)(function, name, args, dict(kwargs or {}))
        if isinstance(result, torch.Tensor) and not is_on_card(result) and self.card.spares_the_caller():
            put_on(self.card, result)
        return result

    def on_get(self, function, _name, args, _kwargs):
        attribute, on_card = getattr(function.__self__, "__name__", ""), is_on_card(args[0])
        if attribute in PLACES:
            return PLACES[attribute][on_card]
        value = function(*args)
        return put_on(self.card, value) if on_card and isinstance(value, torch.Tensor) else value

    def on_set(self, function, _name, args, _kwargs):
        owner, value = args
        is_gradient = function.__self__.__name__ == "grad" and value is not None
        if is_gradient and is_on_card(owner) != is_on_card(value):
            self.card.refuse("a gradient is on another device than its tensor")
        return function(*args)

    def on_parse_to(self, function, _name, args, kwargs):
        return function(*args, **kwargs)

    def on_cpu(self, _function, _name, args, _kwargs):
        return self._move(args[0], args[0], False)

    def on_cuda(self, _function, _name, args, _kwargs):
        return self._move(args[0], args[0], True)

    def on_to(self, function, _name, args, kwargs):
        tensor, *rest = args
        to_card = is_on_card(tensor)
        if rest and isinstance(rest[0], torch.Tensor):
            to_card = is_on_card(rest[0])
        elif rest and isinstance(rest[0], str | torch.device):
            to_card, rest[0] = _means_card(rest[0]), CPU
        elif kwargs.get("device") is not None:
            to_card, kwargs["device"] = _means_card(kwargs["device"]), CPU
        return self._move(tensor, function(tensor, *rest, **kwargs), to_card)

    on_type_as = on_to

    def _move(self, tensor, result, to_card):
        if to_card != is_on_card(tensor):
            self.card.copied(_size(tensor))
            result = result.clone() if result is tensor else result
        return put_on(self.card, result) if to_card else result

    def on_copy(self, function, _name, args, kwargs):
        if is_on_card(args[0]) != is_on_card(args[1]):
            self.card.copied(_size(args[1]))
        return function(*args, **kwargs)

    def on_numpy(self, function, _name, args, kwargs):
        if is_on_card(args[0]):
            self.card.refuse("numpy cannot read a tensor on the card; it needs .cpu()")
        return function(*args, **kwargs)

    on_array = on_numpy

    def on_dlpack(self, function, _name, args, kwargs):
        """It goes to the kernels, which are on the card."""
        if not is_on_card(args[0]):
            self.card.copied(_size(args[0]))
        elif args[0].data_ptr() % PACKET_BYTES:
            self.card.refuse("a kernel is given memory at a misaligned address")
        return function(*args, **kwargs)

    def _indexed(self, tensor, index):
        indices = [one for one in _tensors([index]) if one.dim()]
        if not is_on_card(tensor) and any(map(is_on_card, indices)):
            self.card.refuse("a tensor on the host is indexed by one on the card")
        if is_on_card(tensor):
            parts = index if isinstance(index, tuple) else (index,)
            arrays = [one.nbytes for one in parts if type(one).__module__ == "numpy" and one.ndim]
            if size := sum(_size(one) for one in indices if not is_on_card(one)) + sum(arrays):
                self.card.copied(size)
        return bool(indices)

    def on_getitem(self, function, _name, args, _kwargs):
        self._indexed(*args)
        result = function(*args)
        return put_on(self.card, result) if is_on_card(args[0]) else result

    def on_setitem(self, function, _name, args, _kwargs):
        tensor, index, value = args
        scatters = self._indexed(tensor, index)
        if isinstance(value, torch.Tensor) and is_on_card(value) != is_on_card(tensor):
            if scatters and value.dim():
                self.card.refuse("values are scattered into a tensor on another device")
            self.card.copied(_size(value))
        return function(*args)

    def on_tensor_split(self, function, _name, args, kwargs):
        if any(map(is_on_card, _tensors(args[1:]))):
            self.card.refuse("tensor_split takes its indices from the host")
        return function(*args, **kwargs)

    def run(self, function, name, args, kwargs):
        inputs = list(_tensors([*args, *kwargs.values()]))
        to_card = any(map(is_on_card, inputs))
        if to_card and name.startswith("_fused_adam"):
            _check_layouts(*args[:4])
        if name in ANY_DEVICE:
            to_card = to_card and name.endswith("_as") and is_on_card(args[0])
        elif name in FROM_DATA:
            return self._from_data(function, name, args, kwargs, inputs)
        elif kwargs.get("device") is not None:
            to_card, kwargs["device"] = _means_card(kwargs["device"]), CPU
        elif to_card:
            self._check(name, inputs, kwargs)
        generator = kwargs.get("generator")
        if generator is not None and getattr(generator, "on_card", False) != to_card:
            self.card.refuse(f"{name} has a generator of another device")
        result = function(*args, **kwargs)
        if to_card:
            for tensor in _tensors([result]):
                if name in UNINITIALISED and tensor.is_floating_point():
                    tensor.detach().fill_(
                        torch.nan
                    )  # a card's memory is used again, where a CPU's is often zero
                if not any(holder(tensor) is holder(one) for one in inputs):
                    put_on(self.card, tensor)
        return result

    def _from_data(self, function, name, args, kwargs, inputs):
        data = args[1] if name == "new_tensor" else args[0]
        to_card = any(map(is_on_card, inputs[:1])) and isinstance(args[0], torch.Tensor)
        if kwargs.get("device") is not None:
            to_card, kwargs["device"] = _means_card(kwargs["device"]), CPU
        result = function(*args, **kwargs)
        if isinstance(data, torch.Tensor):
            return self._move(data, result, to_card)
        return self._move(result, result, to_card)

    def _check(self, name, inputs, kwargs):
        self.card.operations.add((name, str(inputs[0].dtype), str(inputs[0].layout)))
        if name in READ_BACK:
            self.card.copied(_size(inputs[0]))
        if name in CPU_ONLY or kwargs.get("driver") not in (None, "gels"):
            self.card.refuse(f"{name} has no such implementation for CUDA")
        if name.strip("_") in FLOATS_ONLY and not inputs[0].is_floating_point():
            self.card.refuse(f"{name} takes no integers on CUDA")
        if name in ("backward", "grad") and torch.autograd.is_multithreading_enabled():
            self.card.refuse("the backward pass would run the kernels from a second thread")
        writes = name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
        for tensor in (one for one in inputs if not is_on_card(one)):
            if tensor.dim() or _plain(name) not in TAKE_SCALARS or (writes and tensor is inputs[0]):
                self.card.refuse(f"{name} mixes tensors on the card and on the host")
