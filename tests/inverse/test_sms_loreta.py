"""SMS-LORETA against its paper's pseudo-code, under the paper's conditions."""

import pytest

from validation.sms_loreta import PaperVariant, paper_success_rate

pytestmark = pytest.mark.slow


def test_one_source_is_always_found_without_noise():
    assert paper_success_rate(PaperVariant(ours=True), 59, 1, 50) == paper_success_rate(PaperVariant(), 59, 1, 50) == 1


@pytest.mark.parametrize("n_sources", [2, 3])
def test_ours_finds_more_than_the_pseudo_code_and_known_orientations_explain_the_rest(n_sources):
    printed, ours, radial = (
        paper_success_rate(setup, 59, n_sources, 150)
        for setup in (PaperVariant(), PaperVariant(ours=True), PaperVariant(merged=True, radial=True))
    )
    assert printed < ours < radial
    assert radial > 0.8
