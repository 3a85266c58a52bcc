import pytest
from hypothesis import given
from hypothesis import strategies as st

from qufit.report.files.writing import UniqueNames
from qufit.report.numbers import concise, plus_minus, probability


@pytest.mark.parametrize(
    ("value", "err", "long", "short"),
    [
        (44.2731, 0.1312, "44.27 ± 0.13", "44.27(13)"),
        (4.36, 1.84, "4.4 ± 1.8", "4.4(1.8)"),
        (12345.6, 321.0, "12350 ± 320", "12350(320)"),
        (-0.001, 0.0998, "0.00 ± 0.10", "0.00(10)"),
        (1.4692e-12, 9.4e-15, "(1.4692 ± 0.0094)e-12", "1.4692(94)e-12"),
        (57.0, 0.0, "57 (fixed)", "57"),
    ],
)
def test_values_are_rounded_to_two_digits_of_their_error(value, err, long, short):
    assert (plus_minus(value, err), concise(value, err)) == (long, short)


@pytest.mark.parametrize(
    ("log10_p", "text"), [(-0.301, "0.5"), (-4.5, "3.2e-5"), (-7.0001, "1.0e-7"), (-5000.3, "5.0e-5001")]
)
def test_probabilities_of_any_size(log10_p, text):
    assert probability(log10_p) == text


@given(st.lists(st.sampled_from(["a", "A", "a-2", "a-3", "a-2-2", "b"])))
def test_claimed_names_never_collide(wanted):
    names = UniqueNames()
    assert len({names.claim(name).casefold() for name in wanted}) == len(wanted)
