"""The DNNGP's program. Its latent form has the same one, and a sampler of its own."""

from stgp.engine.data import VariantData
from stgp.kernels import Kernel


def program(data: VariantData, kernel: Kernel | None = None) -> None:
    """Datta et al. (2016), equation (5.1): the formula, plus one process, plus noise."""
    if kernel is None:
        data.observe_gaussian(data.default_process("process"))
    else:
        data.observe_gaussian(data.process("process", kernel))
