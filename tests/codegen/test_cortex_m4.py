"""The export on a processor that has no arithmetic for doubles."""

import pytest

from experiments.bench_cortex_m4 import ADVICE, TARGET_BYTES, footprint, has_toolchain
from polyobs import design, load_problem

pytestmark = pytest.mark.skipif(not has_toolchain(), reason=ADVICE)


def test_a_small_filter_fits_and_needs_no_doubles():
    d = design(load_problem("mass-spring"), order=4)
    single, double = footprint(d, "single"), footprint(d, "double")
    assert single.flash + single.ram <= TARGET_BYTES and not single.double_routines
    assert "__aeabi_dmul" in double.double_routines


@pytest.mark.parametrize("name", ["dorea-pimenta", "uncertain-spring"])
def test_tables_taps_and_limits_need_no_doubles(name):
    assert not footprint(design(load_problem(name)), "single").double_routines
