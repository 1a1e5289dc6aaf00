"""The checks behind `Fit.check`: of the sampler, the priors, the residuals and the mean."""
