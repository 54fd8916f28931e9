"""Random numbers that follow from a seed, whatever other threads draw meanwhile."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchgmm._checks import whole
from torchgmm._devices import anywhere

_LENDING = threading.RLock()


def generator_from(seed: int | None, device: torch.device) -> torch.Generator | None:
    """None stands for the global generator."""
    if seed is None or device.type == "meta":
        return None
    return torch.Generator(device).manual_seed(whole("seed", seed, -(2**63)) % 2**64)


def uniform(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.rand(shape, **_options(like, generator))


def standard_normal(like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(like.shape, **_options(like, generator))


def _options(like: Tensor, generator: torch.Generator | None) -> dict[str, Any]:
    """The forms that take a generator, even None, refuse a dynamic size."""
    options = {"dtype": like.dtype, "device": like.device}
    return options if generator is None else options | {"generator": generator}


def poisson(rates: Tensor, generator: torch.Generator | None) -> Tensor:
    return _drawn(torch.poisson, rates, generator)


def gamma(shapes: Tensor, generator: torch.Generator | None) -> Tensor:
    """With a mean of 1."""
    return _drawn(torch._standard_gamma, shapes.contiguous(), generator) / shapes


def log_gamma(shapes: Tensor, generator: torch.Generator | None) -> Tensor:
    """The logarithms of draws with a rate of 1, which under a small shape would underflow."""
    larger = _drawn(torch._standard_gamma, shapes + 1, generator)
    return larger.log() + (-uniform(shapes.shape, shapes, generator)).log1p() / shapes


def _drawn(
    sampler: Callable[..., Tensor], parameters: Tensor, generator: torch.Generator | None
) -> Tensor:
    def draw(here: Tensor) -> Tensor:
        if generator is None or here.device == parameters.device:
            return sampler(here, generator)
        seed = torch.randint(2**31, (), generator=generator, device=parameters.device)
        return sampler(here, generator_from(int(seed), here.device))

    return anywhere(draw, parameters)


@contextmanager
def lent(generator: torch.Generator | None) -> Iterator[None]:
    """Put it in the place of the global one, for a user's code that takes none.

    Blocks take turns. But a thread that draws from the global generator meanwhile shares this one.
    """
    if generator is None:
        yield
        return
    device = generator.device
    module = torch if device.type == "cpu" else torch.get_device_module(device)
    where = () if device.type == "cpu" else (device,)
    with _LENDING:
        before = module.get_rng_state(*where)
        module.set_rng_state(generator.get_state(), *where)
        try:
            yield
        finally:
            generator.set_state(module.get_rng_state(*where))
            module.set_rng_state(before, *where)
