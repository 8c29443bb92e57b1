"""The quick means and probabilities of rounded mixtures, against direct sums."""

import numpy as np
import pytest
from scipy import special, stats

from countmix.families.grids import as_grid, by_component
from countmix.families.rounded_means import ordinary_means
from countmix.families.rounded_mixture import RoundedMixture
from countmix.rounding.rounding import Rounding


def means(rounding, location, sd):
    return RoundedMixture(location[..., None], sd[..., None], np.ones((1, 1, 1)), rounding).mean()


@pytest.mark.parametrize("power", [0.0, 0.1, 0.3, 0.6, 1.0, 1.7])
def test_means_are_the_direct_sums(power):
    rounding = Rounding(power, reference=3.0, exposure=0.7)
    location, sd = np.meshgrid([-3.0, 0.0, 1.5, 3.0], [0.1, 0.3, 0.5, 0.8, 1.0 + 8 * power])
    edges = rounding.threshold(np.arange(1, 200_000))
    direct = special.ndtr((location[..., None] - edges) / sd[..., None]).sum(axis=2)
    assert means(rounding, location, sd) == pytest.approx(direct, rel=2e-6)


@pytest.mark.parametrize("power", [0.0, 0.2, 0.5])
def test_the_means_of_wide_counts_have_nine_digits(power):
    rounding = Rounding(power)
    location, sd = np.meshgrid([-1.0, 0.0, 1.5, 3.0], np.array([0.4, 0.7]) + 5 * power)
    edges = rounding.threshold(np.arange(1, 100_000))
    direct = special.ndtr((location[..., None] - edges) / sd[..., None]).sum(axis=2)
    assert means(rounding, location, sd) == pytest.approx(direct, rel=2e-9)


@pytest.mark.parametrize("exposure", [np.ones((1, 1)), np.linspace(0.5, 2, 6)[:, None]])
def test_probabilities_are_right_in_the_middle_and_the_tails(exposure):
    counts = np.array([0.0, 1, 4, 4, 60, 80])
    rounding = Rounding(np.array([0.3, 0.6])[:, None, None], upper=80.0, exposure=exposure)
    location = np.broadcast_to([1.0, 2.5], (2, 6, 2))
    sd = np.array([[[0.6, 1.0]]])
    weight = np.array([[[0.8, 0.2]]])
    low, high = (rounding.threshold(counts[:, None] + step) for step in (0, 1))
    masses = stats.norm.sf(low, location, sd) - stats.norm.sf(high, location, sd)
    found = RoundedMixture(location, sd, weight, rounding).log_pmf(counts)
    assert found == pytest.approx(np.log(np.sum(weight * masses, axis=2)), rel=1e-8)
    assert found.min() < -50


@pytest.mark.parametrize("upper", [np.inf, 12, 500])
@pytest.mark.parametrize("width", [0.02, 0.05, 0.15, 0.5])
def test_mixed_means_with_a_power_for_each_draw_are_the_direct_sums(width, upper):
    rng = np.random.default_rng(0)
    draws, rows = 135, 6  # More draws than one tile holds.
    power = rng.uniform(0.1, 1.2, (draws, 1, 1))
    rounding = Rounding(power, 3.0, upper, exposure=np.geomspace(0.3, 3, rows)[:, None])
    typical = np.geomspace(1, 60, rows)[:, None] * rng.uniform(0.7, 1.4, (draws, rows, 3))
    uncapped = Rounding(power, 3.0, exposure=rounding.exposure)
    location = uncapped.threshold(typical)
    sd = (uncapped.threshold(typical * (1 + width)) - location) * [1, 2, 1]
    weight = rng.dirichlet([1, 1, 1], (draws, 1))
    weight[::2, :, 2] = 0
    direct = sum(
        np.sum(weight * special.ndtr((location - rounding.threshold(count)) / sd), axis=2)
        for count in range(1, 8000 if width > 0.2 else 600)
    )
    location[::2, :, 2] = np.inf  # Without weight, it must not matter.
    mixture = RoundedMixture(location, sd, weight, rounding)
    quick = ordinary_means(mixture._for_kernels(), upper)
    is_found = ~np.isnan(quick)
    assert is_found.mean() > 0.6
    assert quick[is_found] == pytest.approx(direct[is_found], rel=5e-9)
    assert mixture.mean() == pytest.approx(direct, rel=2e-6)
    rough = mixture.rough_mean()
    assert rough == pytest.approx(direct, rel=5e-6)
    assert not np.array_equal(rough, mixture.mean())


def test_what_no_rule_serves_is_left_to_the_general_route():
    location = np.array([[[-9.0], [1e6], [np.nan], [3.0]]])
    mixture = RoundedMixture(location, np.ones((1, 1, 1)), np.ones((1, 1, 1)), Rounding(1.0))
    assert np.isnan(ordinary_means(mixture._for_kernels(), np.inf)[0]).tolist() == [1, 1, 1, 0]
    tail = stats.norm.sf([9, 10, 11]).sum()
    assert mixture.mean()[0, :3] == pytest.approx(
        [tail, 1e6 + 0.5, np.nan], abs=0, rel=1e-8, nan_ok=True
    )


def test_a_grid_reads_any_layout():
    whole = np.arange(24.0).reshape(2, 3, 4)
    layouts = [whole, by_component(np.add, whole, 0), whole[::-1], whole[:, :1], whole[0, 0], 2.0]
    for values in [*layouts, np.broadcast_to(whole[:1], whole.shape)]:
        grid = as_grid(values, whole.shape)
        draw, row, component = np.indices(whole.shape)
        at = draw * grid.draw_step + row * grid.row_step + component * grid.component_step
        assert np.array_equal(grid.values[at], np.broadcast_to(values, whole.shape))


def test_a_wild_component_is_not_dropped():
    def mixed(location, sd, rounding):
        return RoundedMixture(
            np.array([[location]]), np.array([[sd]]), np.full((1, 1, 2), 0.5), rounding
        )

    assert np.isnan(mixed([np.nan, 2], [1.0, 1], Rounding(0.5)).log_pmf(np.array([5])))
    wide = mixed([1.0, -180], [1.0, 20], Rounding(0.0))
    assert np.isnan(ordinary_means(wide._for_kernels(), np.inf))
