"""What the help lists. It is written out so that asking for help imports no model."""

import textwrap

KINDS = ("response", "mean", "latent")
FIGURES = (".png", ".pdf", ".svg")
RASTERS = (".tif", ".tiff")
LAYERS = {".gpkg": "GPKG", ".geojson": "GeoJSON"}

# Each model's class, and its arguments that have no flag of their own. A star marks a required one.
MODELS = {
    "dnngp": (
        "DNNGP",
        "lonlat, kernel, neighbors, neighbor_sets, latent, family, censored, offset, trials",
    ),
    "rural-urban": (
        "RuralUrban",
        "lonlat, weight*, smoothness, count, indicator, station_effect, kernel, urban_kernel, "
        "solver, neighbors",
    ),
    "covariate-mixture": (
        "CovariateMixture",
        "lonlat, covariance*, components, neighbors, reference",
    ),
    "markov-cube": ("MarkovCube", "lonlat, regions, interval, pooling, flat"),
    "multi-source": (
        "MultiSource",
        "lonlat, source, site, reading, short_range, interaction, linearize, summed, knots, "
        "taper, smoothness",
    ),
    "downscaler": ("Downscaler", "lonlat, proxy*, proxy_transform, neighbors"),
    "trend-basis": ("TrendBasis", "lonlat, trends, loadings, neighbors"),
    "multi-pollutant": ("MultiPollutant", "lonlat, pollutant*, standardize, neighbors"),
    "exact-gp": ("ExactGP", "lonlat, kernel"),
    "predictive-process": ("PredictiveProcess", "lonlat, kernel, knots"),
    "regression": ("Regression", "lonlat"),
}


def describe_settings() -> str:
    """List what --set takes for each model."""
    lines = [
        textwrap.fill(settings, width=80, initial_indent=f"  {name:20}", subsequent_indent=" " * 22)
        for name, (_, settings) in MODELS.items()
    ]
    return "\n".join(["models, and what --set takes for each (* is required):", *lines])
