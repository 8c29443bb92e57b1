import functools

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import countmix as cm

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHORT = {"draws": 150, "warmup": 150, "chains": 2, "seed": 1, "progress": False}


def short_fit(formula, data, **options):
    return cm.fit(formula, data, **SHORT | options)


def skewed_components(mean, sd, weight, shift):
    """The weight, mean and sd of each normal in skewed noise, from the definition."""
    raw_mean = weight * shift
    unit = sd / (1 - weight + weight * (1.5**2 + shift**2) - raw_mean**2) ** 0.5
    start = mean - unit * raw_mean
    return [(1 - weight, start, unit), (weight, start + unit * shift, 1.5 * unit)]


def classic(name, link="log"):
    """Each of these is fitted once, and shared."""
    return _classic(name, link)


@functools.cache
def _classic(name, link):
    formula, data = {
        "ovary": ("follicles ~ bs(time) + (1|mare) + ar1(visit|mare)", "ovary"),
        "epilepsy": ("seizures ~ log(baseline) + treatment + period + (1|subject)", "epilepsy"),
    }[name]
    return short_fit(formula, cm.datasets.load(data), link=link, draws=500, warmup=300)


@pytest.fixture(params=["log", "latent"])
def link(request):
    """A test that asks for this runs under each link."""
    return request.param


@pytest.fixture
def ovary():
    return cm.datasets.load("ovary")


@pytest.fixture
def epilepsy():
    return cm.datasets.load("epilepsy")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
