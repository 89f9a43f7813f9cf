"""The proof must pass what is right, and fail each way in which a kernel can be wrong."""

import importlib
import itertools
import textwrap
from array import array
from contextlib import suppress

import pytest

from tests.runtimes import ProofError, same_everywhere
from ubms.core.readings import scan as scan_by_another_name
from ubms_host.sim.bare_m0 import KernelError, Pointer, load_kernels

HEADER = """
from ubms.sample import FAILED
from ubms.viper import PAD, const, micropython, ptr8, ptr16, ptr32
_SEVEN = const(7)
TEXTS = ("constants that come before the kernel's", b"own", 1 << 40)
@micropython.native
def before(): return TEXTS
@micropython.viper
def kernel(words: ptr32, octets: ptr8, x: int) -> int:
"""
numbers = itertools.count()


@pytest.fixture
def module_with(tmp_path, monkeypatch):
    def write(body):
        name = f"trial{next(numbers)}"
        (tmp_path / f"{name}.py").write_text(HEADER + textwrap.indent(body, "    ") + "\n")
        monkeypatch.syspath_prepend(tmp_path)
        return importlib.import_module(name)

    return write


def test_a_right_kernel_passes_with_padded_loads_and_floored_division(module_with):
    module = module_with(
        "pad = int(PAD)\nwords[1] = (words[0] << pad >> pad) // x\nreturn (words[0] << pad >> pad) % _SEVEN"
    )
    words = array("i", [-100, 0])
    with same_everywhere() as proof:
        assert module.kernel(words, bytearray(), 3) == 5
    assert words[1] == -34
    assert proof.divisions[f"{module.__name__}.kernel"] == [2]


def test_calls_are_caught_under_any_name_and_only_inside_the_block():
    result = array("i", [0] * 6)
    with same_everywhere() as proof:
        for count in (10, 20, 30):
            scan_by_another_name(count, array("H", [5] * count), result)
    scan_by_another_name(1, array("H", [5]), result)
    ten, twenty, thirty = proof.cycles["readings.scan"]
    assert thirty - twenty == twenty - ten > 100
    assert len(proof.calls) == 3


def test_a_module_first_imported_inside_the_block_is_caught(module_with):
    with pytest.raises(ProofError, match="outside 32 bits"), same_everywhere():
        module_with("return x * x >> 20").kernel(array("i"), bytearray(), 1 << 16)


def test_two_views_of_one_buffer_share_their_memory_everywhere(module_with):
    module = module_with("words[0] = 0x01020304\nreturn octets[0]")
    shared = memoryview(bytearray(8))
    with same_everywhere():
        assert module.kernel(shared[4:].cast("i"), shared[5:], 0) == 3


@pytest.mark.parametrize(
    ("body", "x", "complaint"),
    [
        ("return x * x // x", 46341, r"line 10: 2147488281 is outside 32 bits"),
        ("x <<= 2\nreturn 0", 1 << 29, "outside 32 bits"),
        ("return -(x << 1) >> 4", -(1 << 30), "outside 32 bits"),
        ("return octets[x]", -1, r"octets\[-1\] is outside"),
        ("words[x] += 1\nreturn 0", 2, r"words\[2\] is outside"),
        ("return 1 >> x", 32, "a shift by 32"),
        ("return 0 << x", -1, "a shift by -1"),
        ("return 1 // x", 0, "division by zero"),
        ("return 1 % x", 0, "division by zero"),
        ("octets[0] = x\nreturn 0", 256, "256 does not fit"),
        ("octets[0] -= x\nreturn 0", 1, "-1 does not fit"),
        ("return x + x", 1 << 29, "returns 1073741824"),
        ("return 0", 1 << 30, "argument x"),
        ("return 0", 0.5, "argument x"),
        ("return int(abs(x))", 1, "calls int"),
        ("return x + FAILED", 1, "FAILED is neither"),
        ("return x & 0x40000000", 1, "does not compile"),
        ("return words[0] >> x", 4, "the result is -7 on CPython, 268435449 on the unix port"),
        ("words[1] = words[0] >> x\nreturn 0", 4, r"words\[1\] is -7 on CPython, 268435449 on the unix"),
    ],
)
def test_a_wrong_kernel_fails(module_with, body, x, complaint):
    module = module_with(body)
    with pytest.raises(ProofError, match=complaint), same_everywhere():
        module.kernel(array("i", [-100, 0]), bytearray(2), x)


def test_a_difference_on_arm_alone_fails(module_with):
    module = module_with("return x + _SEVEN")
    module._SEVEN = 8  # the compiler has folded the 7 in
    with pytest.raises(ProofError, match="9 on CPython, 8 on the Cortex-M0"), same_everywhere():
        module.kernel(array("i"), bytearray(), 1)


def test_an_array_of_the_wrong_type_fails(module_with):
    with pytest.raises(ProofError, match="must be 'i', not 'H'"), same_everywhere():
        module_with("return 0").kernel(array("H", [0]), bytearray(), 0)


def test_an_unaligned_word_fails(module_with):
    with pytest.raises(ProofError, match="unaligned ptr32"), same_everywhere():
        module_with("words[0] = 1\nreturn 0").kernel(memoryview(bytearray(6))[2:].cast("i"), bytearray(), 0)


def test_a_failure_that_the_firmware_swallows_still_fails(module_with):
    module = module_with("return 1 // x")
    with pytest.raises(ProofError, match="by zero"), same_everywhere(), suppress(Exception):
        module.kernel(array("i"), bytearray(), 0)


def test_a_block_that_calls_no_kernel_fails():
    with pytest.raises(ProofError, match="no kernel"), same_everywhere():
        pass


def test_the_bare_core_wraps_at_32_bits_and_refuses_python_objects(module_with, tmp_path):
    def run(body, x):
        kernel = load_kernels(tmp_path / f"{module_with(body).__name__}.py")["kernel"]
        return kernel.run([Pointer(0), Pointer(0), x], [bytes(4)]).result

    assert run("return x * x >> 16", 0x18000) == 0x4000  # the product is 0x2_4000_0000
    with pytest.raises(KernelError, match="global FAILED"):
        run("return int(FAILED)", 0)
