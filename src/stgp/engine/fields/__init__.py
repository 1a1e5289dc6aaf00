"""Draw a Gaussian process at new points, once for each draw of a posterior."""
