"""`VariantData`: the rows that a program is given, and the steps that it can take."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike

from stgp.engine import defaults
from stgp.engine.context import Context, OfRows, OwnNames, kind_of
from stgp.engine.formula_terms import FormulaTerms, sample_power, with_noise_model
from stgp.engine.priors import around, default_prior
from stgp.engine.records import (
    COEFFICIENTS,
    ERROR,
    INTERCEPTS,
    Array,
    Column,
    Matrix,
    Number,
    PerRow,
)
from stgp.engine.rows import TableRows
from stgp.engine.terms import (
    REMEDY,
    Effects,
    Formula,
    Groups,
    Part,
    Process,
    Term,
    TermError,
    describe_shape,
    per_row,
)
from stgp.kernels import Kernel
from stgp.kernels.base import slots
from stgp.kernels.mixture import covariates_of

Learned = TypeVar("Learned")


class VariantData:
    """The one argument of a program: a table's rows, and the steps that build a model on them.

    Users do not create a `VariantData`. A `stgp.Variant` passes one to its program, first for the
    training rows and later for the rows that are to be predicted. Below, "rows" is the number of
    rows in whichever table the program is being run for.

    `data["name"]` returns one of the numeric `columns` of the `stgp.Variant`, as an array (rows,)
    in the column's own units. The methods are the program's steps:

    - `process`, `default_process`, `effects`, `groups` and `formula` return *terms*. A term is a
      Gaussian part of the model that stgp integrates out.
    - `kernel` and `positive` sample parameters, and so does `numpyro.sample`.
    - `regression` and `field` sample values that the program can use in any function.
    - `learn` and `derive` run NumPy or pandas code on the table, and `scale_priors` chooses the
      rows that set the default priors.
    - `reading_sum` and `linearization_point` serve readings that are made of several rows.
    - `report` adds a quantity to the summary.
    - `observe_gaussian`, `observe_process` and `observe` give the likelihood. A program ends with
      exactly one of these three.

    Attributes
    ----------
    design : jax.Array, shape (rows, p)
        The design matrix of the model's formula, without its smooths and other special terms.
    coords : jax.Array, shape (rows, 2)
        Each row's place. Degrees are projected to a plane, in km from the centre of the network,
        and other coordinates keep their units. A variant made by `as_variant` may instead keep its
        model's three Cartesian coordinates on the sphere.
    times : jax.Array, shape (rows,)
        The time since the earliest training row: in days if the times are dates, and otherwise in
        the time column's units. All are 0 if the model has no time.
    covariates : jax.Array, shape (rows, q)
        The columns of the model's `covariates` formula, standardised with the training rows.
    covariate_names : tuple of str
        The names of those q columns.
    scales : named tuple
        Typical sizes in the training data, for writing priors that suit any units. Its fields are:

        - `mean` and `sd`, of the transformed readings;
        - `variance`, the residual variance of the formula's least-squares fit to those readings;
        - `extent`, the diagonal of a square whose points are as spread out as the places;
        - `step`, the usual time between a station's readings;
        - `memory`, a lag between `step` and the length of the whole period, nearer to `step`.

        The `scale` of a `stgp.Variant` replaces the first three.

    Notes
    -----
    Terms are symbolic. They can be added to each other, to numbers and to arrays (rows,). They can
    be multiplied or divided by numbers and by arrays (rows,), which may depend on sampled
    parameters. Any other operation on a term raises an error that is both a `TypeError` and a
    `ValueError`: use `field` for a nonlinear function of a process. Every term that a program makes
    has to reach `observe_gaussian`.

    JAX traces the program, so use `jax.numpy` on these arrays, and `jax.numpy.where` in place of
    `if`. Treat the rows one by one. A statistic such as `data["x"].mean()` would be another number
    at prediction, so take it from `learn`. For the same reason, the shape of a `numpyro.sample`
    site must not depend on the number of rows.

    The name of a term, a field or a parameter is used as it stands in `Fit.summary` and in the
    model's `priors`. Each name can be used once. It must not start with an underscore, and
    `"coefficients"` and `"station_level"` are taken. Mistakes in a program raise their errors when
    the model is fitted, before any sampling.

    Examples
    --------
    A spatial process whose standard deviation grows with altitude, plus noise:

    >>> import stgp
    >>> from stgp.kernels import Exponential
    >>> def program(data):
    ...     process = data.process("process", Exponential())
    ...     data.observe_gaussian((1 + data["altitude"] / 1000) * process)
    >>> table = stgp.data.example_network(stations=40, days=1)
    >>> model = stgp.Variant(
    ...     "pm10 ~ 1", coords=("lon", "lat"), program=program, columns=["altitude"]
    ... )
    >>> fit = model.fit(table, sampler="mode", progress=False)
    >>> sorted(fit.summary().index)
    ['Intercept', 'nugget', 'space_decay', 'variance']
    """

    def __init__(self, context: Context) -> None:
        self._context, self._outcome, table = context, context.outcome, context.table
        self.design, self.coords, self.times, self.covariates = table[:4]
        self.covariate_names = context.setting.program.covariates
        self.scales, self._rows = context.setting.scales, len(table.times)
        self._formulas = context.setting.program.formulas

    def __getitem__(self, name: str) -> jax.Array:
        """Return a numeric column of the table, as `data["name"]`.

        Parameters
        ----------
        name : str
            One of the `columns` of the `stgp.Variant`.

        Returns
        -------
        jax.Array, shape (rows,)
            The column, in its own units.

        Raises
        ------
        KeyError
            If the model's `columns` do not list it.
        ValueError
            If the column does not hold numbers. Read labels with `groups` or `derive`.
        """
        if name not in self._context.table.columns:
            if self._context.host is not None:
                self._context.host.explain_column(name)
            raise KeyError(f"The program reads {name!r}. List it in Variant(columns=[...]).")
        return jnp.asarray(self._context.table.columns[name])

    # Parameters.

    def kernel(self, kernel: Kernel, *, prior_scale: Number = 1.0) -> Kernel:
        """Sample the parameters of a kernel that are left at None.

        Each gets its default prior, unless the model's `priors` gives it another prior or a fixed
        value. `process` takes this step itself, while `field` and `observe_process` need its
        result.

        Parameters
        ----------
        kernel : stgp.kernels.Kernel
            The kernel. If a program has several, give all but one a `name`, which prefixes the
            names of their parameters.
        prior_scale : float, default 1.0
            Multiplies the medians of the default priors of the kernel's variances. For a process
            that is multiplied by a column, one over that column's mean square is a suitable value.

        Returns
        -------
        stgp.kernels.Kernel
            The same kernel, with a value for every parameter.

        Raises
        ------
        TypeError
            If `kernel` is not an instance of a kernel class, such as `Exponential` without
            brackets.
        ValueError
            If a parameter's name is already in use, or it has neither a default prior nor one in
            `priors`, or the kernel needs a covariate that the model's `covariates` lack.
        """
        self._check_kernel(kernel)
        self._outcome.kernels.append(kernel)
        usual = {
            name: (default_prior(slot, self.scales, prior_scale), slot.field)
            for name, slot in slots(kernel).items()
            if getattr(slot.term, slot.field) is None
        }
        return kernel.with_parameters(self._context.parameters(usual, kernel))

    def positive(self, name: str, median: Number, size: int | None = None) -> jax.Array:
        """Sample a positive parameter, such as a variance or a decay.

        The default prior is log-normal, with a standard deviation of 1.5 on the log scale. That
        puts 95% of its mass within a factor of 19 of the median. The model's `priors` can replace
        the prior or fix the value.

        Parameters
        ----------
        name : str
            The parameter's name in the summary and in `priors`.
        median : float
            The median of the default prior, in the parameter's units. Take it from `scales` to make
            the model independent of the data's units.
        size : int, optional
            The number of independent values to sample. By default there is one, as a scalar.

        Returns
        -------
        jax.Array, shape () or (size,)
            The sampled value.

        Raises
        ------
        ValueError
            If the name is not allowed or is already in use, or `priors` gives the parameter a prior
            that reaches below 0.

        Examples
        --------
        ::

            slope_variance = data.positive("slope_variance", data.scales.variance / 10)
        """
        _check_name(name)
        usual, shape = {name: (around(median), "variance")}, () if size is None else (size,)
        return jnp.asarray(self._context.parameters(usual, shape=shape)[name])

    # Terms.

    def process(self, name: str, kernel: Kernel, *, prior_scale: Number = 1.0) -> Term:
        """Make a term that is a Gaussian process, with mean 0.

        The process is integrated out, so only its kernel's parameters are sampled.

        Parameters
        ----------
        name : str
            The term's name, by which `Fit.effect` draws it. It does not prefix the names of the
            kernel's parameters: the kernel's own `name` does that.
        kernel : stgp.kernels.Kernel
            The covariance function. Parameters that are left at None are sampled, as by `kernel`.
        prior_scale : float, default 1.0
            Multiplies the medians of the default priors of the kernel's variances. For a process
            that is multiplied by a column, one over that column's mean square is a suitable value.

        Returns
        -------
        Term
            A symbolic term, to be weighted, added to others and passed to `observe_gaussian`.

        Raises
        ------
        TypeError
            If `kernel` is not an instance of a kernel class.
        ValueError
            If the name is not allowed or is already in use, or for the reasons that `kernel` gives.

        Examples
        --------
        A background process, and a second one that is weighted by a column::

            background = data.process("background", Exponential() * TemporalExponential())
            urban = data.process("urban", Exponential(name="urban"))
            data.observe_gaussian(background + data["density"] * urban)
        """
        return self._term(name, Process(self.kernel(kernel, prior_scale=prior_scale)))

    def default_process(self, name: str, kernel: Kernel | None = None) -> Term:
        """Make a term that is the process which `stgp.DNNGP` chooses for the training rows.

        On a large network of stations, the DNNGP's rule for networks may add a short-range local
        process to the kernel. The same rule may give each station its own multiple of the nugget,
        if `observe_gaussian` is left to sample the nugget. The fit prints what the rule chose.

        Parameters
        ----------
        name : str
            The term's name, by which `Fit.effect` draws it.
        kernel : stgp.kernels.Kernel, optional
            The main kernel, whose parameters that are left at None are sampled. The default is
            `rows.default_kernel()`, which `learn` describes, and is learned under the name
            `"kernel"`.

        Returns
        -------
        Term
            A symbolic term, to be weighted, added to others and passed to `observe_gaussian`.

        Raises
        ------
        TypeError
            If `kernel` is not an instance of a kernel class.
        ValueError
            If the name is not allowed or is already in use, or for the reasons that `kernel` gives.
        """
        kernel = self.kernel(kernel or self.learn("kernel", lambda rows: rows.default_kernel()))
        if self._formulas.examines_networks:
            learned = self.learn(defaults.LEARNED, defaults.examine)
            self._outcome.findings = defaults.Findings.of(learned)
        if (found := self._outcome.findings) is not None and found.has_local:
            priors = defaults.local_priors(self.scales, found.spacing)
            kernel += defaults.local_kernel(self._context.parameters(priors))
        return self._term(name, Process(kernel))

    def effects(
        self,
        name: str,
        basis: Matrix | Column,
        variance: ArrayLike | None = None,
        *,
        mean: ArrayLike = 0.0,
        modes: Array | None = None,
    ) -> Term:
        """Make a term `basis @ a`, where the k effects `a` are independent and normal.

        Penalised splines and low-rank fields have this form. The effects are integrated out while
        the parameters are sampled, and are then drawn and kept in `Fit.idata`.

        Parameters
        ----------
        name : str
            The name of the term, and of its effects in `Fit.idata`.
        basis : array, shape (rows, k) or (rows,)
            The columns that the effects multiply. A basis (rows,) gives a single effect, which the
            summary lists, and whose prior the model's `priors` can replace.
        variance : float or array of shape (k,), optional
            The prior variance of the effects. By default one variance is sampled, under the name
            `{name}_variance`, as by `positive` with the median `scales.variance / 10`. That suits
            a basis whose values are about 1 in size.
        mean : float or array of shape (k,), default 0.0
            The prior mean of the effects.
        modes : numpy.ndarray, shape (..., k), optional
            A matrix with orthogonal columns. If it is given, the fit keeps `modes @ a` in place of
            `a`: for example, a spline's values at its knots.

        Returns
        -------
        Term
            A symbolic term, to be weighted, added to others and passed to `observe_gaussian`.

        Raises
        ------
        TermError
            If `basis` is a term. This error is both a `TypeError` and a `ValueError`.
        TypeError
            If `variance` is a distribution. Give that in the model's `priors` instead.
        ValueError
            If the name is not allowed or is already in use, an argument has the wrong shape, a
            variance is negative, or the columns of `modes` are not orthogonal.

        Examples
        --------
        A penalised spline over the week::

            spline = stgp.data.CyclicSpline(5, period=7)
            modes, roughness = spline.modes()
            basis = data.derive("week", lambda rows: spline.basis(rows.times) @ modes)
            variance = data.positive("week_variance", 0.01) * roughness[0] / roughness
            weekly = data.effects("weekly", basis, variance)
        """
        if isinstance(basis, Term):
            raise TermError(f"The basis of {name!r} cannot be {basis!r}. {REMEDY}")
        shape = jnp.shape(basis)
        if len(shape) not in (1, 2) or shape[0] != self._rows:
            raise ValueError(
                f"The basis of {name!r} must have shape (rows, k) for a table of any length, not "
                f"{describe_shape(shape, self._rows)}. Make it from data's columns, or with "
                "data.derive."
            )
        if len(shape) == 1:
            if name in self._context.priors:
                value = self._context.parameters({name: (None, "")})[name]
                return Term(self._rows, {}, known=value * basis)
            self._outcome.known.append(name)
            basis, modes = jnp.reshape(basis, (-1, 1)), np.ones(1)
        size = jnp.shape(basis)[1]
        variance = self._variance(name, variance)
        if {jnp.shape(variance), jnp.shape(mean)} - {(), (size,)}:
            raise ValueError(f"The variance and the mean of {name!r} must have 1 value or {size}.")
        _check_modes(name, modes, size)
        mean, sd = (jnp.full(size, value, float) for value in (mean, jnp.sqrt(variance)))
        return self._term(name, Effects(jnp.asarray(basis, float), mean, sd, modes))

    def groups(self, name: str, column: str | OfRows, variance: Number | None = None) -> Term:
        """Make a term of random intercepts: one normal effect, with mean 0, for each label.

        Multiply the term by a column for random slopes. At prediction, a label that the fit has
        not seen gets a new draw from the effects' distribution.

        Parameters
        ----------
        name : str
            The name of the term, and of its effects in `Fit.idata`.
        column : str or callable
            The name of a column of labels, which the model's `columns` need not list. Or a function
            of `rows`, as for `derive`, that returns one label for each row. A row for which the
            function gives a missing value gets no effect.
        variance : float, optional
            The variance of the effects. By default it is sampled, under the name `{name}_variance`,
            as by `positive` with the median `scales.variance / 10`.

        Returns
        -------
        Term
            A symbolic term, to be weighted, added to others and passed to `observe_gaussian`.

        Raises
        ------
        TypeError
            If `column` is neither a name nor a function, or `variance` is a distribution.
        ValueError
            If the name is not allowed or is already in use, the named column is absent or has
            missing values, the function does not give one label for each row, or `variance` is
            negative or is not a single number.

        Examples
        --------
        ::

            by_network = data.groups("network_effect", "network")
        """
        if not (isinstance(column, str) or callable(column)):
            raise TypeError(
                f"The groups of {name!r} need a column's name, or a function of the table. Write "
                "the name itself, and not data[name]."
            )
        variance = self._variance(name, variance)
        if jnp.ndim(variance):
            raise ValueError(f"The variance of {name!r} must be one number. Multiply the term.")
        term = self._term(name, Groups(jnp.sqrt(variance)))
        self._context.group(name, column)
        return term

    def formula(self) -> Term:
        """Make a term of the model's formula, with any smooths, groups and other special terms.

        A program needs this step only to give the formula a weight. `observe_gaussian` adds the
        formula by itself if the program has used neither this step nor `regression`.

        Returns
        -------
        Term
            A symbolic term, whose coefficients are integrated out.

        Raises
        ------
        ValueError
            If the program has already used `formula` or `regression`.
        """
        self._context.claim(COEFFICIENTS)
        self._outcome.parts.append(COEFFICIENTS)
        fixed, special = Term(self._rows, {COEFFICIENTS: Formula()}), self._formulas.mean_terms
        return fixed + FormulaTerms(self, self._context).integrated(special) if special else fixed

    # Values that are sampled, for any function of them.

    def regression(self) -> jax.Array:
        """Sample the formula's coefficients and any special terms, and return the formula's value.

        A program that ends with `observe` has to use this step. With normal readings, leave the
        formula to `observe_gaussian`, which integrates it out.

        Returns
        -------
        jax.Array, shape (rows,)
            The formula's part of the linear predictor, which can go into any function.

        Raises
        ------
        ValueError
            If the program has already used `formula` or `regression`.
        """
        self._context.claim(COEFFICIENTS)
        fixed = jnp.asarray(self.design) @ self._context.coefficients()
        special = self._formulas.mean_terms
        return fixed + FormulaTerms(self, self._context).sampled(special) if special else fixed

    def field(self, name: str, kernel: Kernel) -> jax.Array:
        """Sample the values of a Gaussian process, with mean 0, and return them at the rows.

        Unlike a term, the result can go into any function, such as a link function or the nugget.
        It can be added to a term, but it cannot weight a process. The cost is one more parameter
        for each place or, if the kernel changes with time, for each distinct place and time.

        The field's prior is a Vecchia approximation, with the model's `neighbors`. At new rows, the
        field is drawn jointly by kriging.

        Parameters
        ----------
        name : str
            The field's name in `Fit.idata` and for `Fit.effect`.
        kernel : stgp.kernels.Kernel
            A stationary kernel with a value for every parameter, such as a result of `kernel`.

        Returns
        -------
        jax.Array, shape (rows,)
            The field's value in each row.

        Raises
        ------
        TypeError
            If `kernel` is not an instance of a kernel class, or depends on covariates.
        ValueError
            If the name is not allowed or is already in use, or a parameter of the kernel is None.

        Examples
        --------
        Counts with a spatial field in their log mean::

            spatial = data.field("spatial", data.kernel(Exponential()))
            data.observe(dist.Poisson(jnp.exp(data.regression() + spatial)))
        """
        self._check_kernel(kernel, complete=True)
        _check_name(name)
        return self._context.field(name, kernel, kind_of(kernel))

    # Steps that need the table itself.

    def learn(self, name: str, function: Callable[[TableRows], Learned]) -> Learned:
        """Compute something from the training rows once, and keep it with the fit.

        Use this for whatever has to stay the same at prediction, such as a column's mean, a
        spline's knots or a list of names.

        Parameters
        ----------
        name : str
            The name under which the fit keeps the result.
        function : callable
            A function of one argument, `rows`, which the notes describe. It may use NumPy and
            pandas. For the fit to be saved, its result has to be made of numbers, text, NumPy
            arrays, lists and kernels.

        Returns
        -------
        object
            What `function` returned for the training rows, whichever rows the program is run for.

        Raises
        ------
        ValueError
            If the program learns the same name twice, or the function reads a column that the model
            does not have. List that column in the model's `columns`.

        Notes
        -----
        The functions that are given to `learn`, `derive`, `groups`, `scale_priors` and
        `linearization_point` all take an object `rows`, which offers the following.

        `rows.table`
            A `pandas.DataFrame` with the columns that the model reads. In every table, a column has
            the type that it had in training: floats, dates in the fitted time zone, or a
            categorical. Labels are text, unless the formula reads them as numbers. A categorical's
            fitted levels come first, and then any new ones.
        `rows.coords`, `rows.times`
            NumPy arrays, in the units of the attributes `coords` and `times`.
        `rows.design()`
            The formula's design matrix (rows, p). Only for `learn`.
        `rows.residuals()`
            The residuals (rows,) of the formula's least-squares fit to the transformed readings.
            Only for `learn`. Cross-validation then fits each fold anew, so that no held-out reading
            shapes the model.
        `rows.default_kernel(station_terms=True)`
            The default kernel of `stgp.DNNGP` for these rows, without any local process. With
            `station_terms=False`, it also lacks the time-constant terms that a network gets.
        `rows.grid(counts)`
            The coords and the times of a regular grid that spans the rows. `counts` gives the
            number of points along each of the model's two `coords` and, optionally, along time.
        `rows.knots(most)`
            Knots for a thin-plate spline: up to `most` well-spread places, and at most two thirds
            of all the places. It is None if there would be fewer than four, or they lie on a line.
        `rows.pollutants()`
            In a variant of `stgp.MultiPollutant`, the pollutants' names and each row's position
            among them. In any other model it raises a `ValueError`.

        Examples
        --------
        Centre a column on its training mean::

            mean = data.learn("altitude", lambda rows: rows.table["altitude"].mean())
            centred = data["altitude"] - mean
        """
        if self._context.host is not None:
            return cast(Learned, self._context.host.learn(name, function))
        return cast(Learned, self._context.setting.program.learned[name])

    def derive(self, name: str, function: OfRows) -> jax.Array:
        """Compute an array from each table, with NumPy or pandas.

        The function is called for the training table, and again for each table that is predicted.
        A row's values must not depend on the other rows: take any statistic or knots from `learn`.

        Parameters
        ----------
        name : str
            A name for the array, which error messages use.
        function : callable
            A function of one argument, `rows`, which `learn` describes. It returns finite numbers
            or booleans, with one entry along the first axis for each row.

        Returns
        -------
        jax.Array, shape (rows, ...)
            What `function` returns for the rows that the program is being run for.

        Raises
        ------
        ValueError
            If the program derives the same name twice, or the function reads a column that the
            model does not have, gives anything but finite numbers for each row, or gives another
            number of columns for new rows, as dummy variables do for a new label.

        Examples
        --------
        A weight and a basis from a column of labels, which the model's `columns` list::

            is_urban = data.derive("is_urban", lambda rows: rows.table["land_use"] == "urban")
            dummies = data.derive("dummies", lambda rows: pd.get_dummies(rows.table["land_use"]))
        """
        if name in self._outcome.recipes:
            raise ValueError(f"The program derives {name!r} twice. Choose another name.")
        self._outcome.recipes[name] = function
        if self._context.host is not None:
            found = self._context.host.derive(name, function)
            return jnp.zeros((self._rows, *found.shape[1:]), found.dtype)
        return jnp.asarray(self._context.table.derived[name])

    def scale_priors(self, where: OfRows) -> None:
        """Scale the default priors to only some of the training readings.

        Use this if the table mixes kinds of reading that differ greatly in size. It sets the
        `mean`, `sd` and `variance` of `scales`, and the default prior of the coefficients. It has
        no effect if the `stgp.Variant` has a `scale`.

        Parameters
        ----------
        where : callable
            A function of `rows`, as for `derive`, that is true in the rows that are to count.

        Raises
        ------
        ValueError
            If those readings are all equal, or number fewer than the formula's columns plus three.
        """
        self._outcome.subsets["scale_priors"] = where

    def reading_sum(self, values: PerRow) -> jax.Array:
        """Sum values over the rows of each reading, and give every row its reading's sum.

        With the `reading` argument of `stgp.Variant`, the rows that share a label are one reading.
        This step helps to weight them if the reading is not their plain mean. Otherwise, and in
        `Fit.predict`, each row is a reading by itself.

        Parameters
        ----------
        values : float or array of shape (rows,)
            What to add up. `reading_sum(1.0)` counts each reading's rows.

        Returns
        -------
        jax.Array, shape (rows,)
            In each row, the sum of `values` over its reading.

        Raises
        ------
        TypeError
            If `values` is a term, or is neither a number nor an array.
        ValueError
            If `values` has another shape.
        """
        values = jnp.full(self._rows, per_row(values, self._rows, "reading_sum's argument"))
        reading = self._context.table.reading
        if reading is None:
            return values
        return jax.ops.segment_sum(values, reading, self._rows)[reading]

    def linearization_point(self, term: Term, where: OfRows) -> jax.Array:
        """Estimate a term in some rows, as the point at which to linearise a function of it.

        A reading may be a nonlinear function of a term, such as the logarithm of a mean over
        several days. A first-order expansion of that function keeps the model Gaussian. The point
        of the expansion comes from a first fit, which leaves those readings out.

        Parameters
        ----------
        term : Term
            The term to estimate.
        where : callable
            A function of `rows`, as for `derive`, that is true in the rows of the nonlinear
            readings.

        Returns
        -------
        jax.Array, shape (rows,)
            In those training rows, the term's posterior mean given all the other readings, with the
            parameters at the first fit's mode. It is 0 in other rows, and in new or held-out ones.

        Raises
        ------
        ValueError
            If `term` is not a term, the program takes this step twice, `where` marks every reading,
            or the solver is Vecchia. Use the dense, state-space or banded solver.
        """
        if not isinstance(term, Term) or self._outcome.marked is not None:
            raise ValueError("linearization_point takes a term, and can be used once.")
        self._outcome.marked, self._outcome.subsets["linearization_point"] = term, where
        point = self._context.table.point
        return jnp.zeros(self._rows) if point is None else jnp.asarray(point)

    def report(self, name: str, value: ArrayLike, **labels: Sequence[str]) -> None:
        """Add a function of the parameters to the fit's summary.

        Once a program reports anything, its other array-valued sites are left out of the summary,
        and need not converge. That suits a mixture, whose components can switch their labels.

        Parameters
        ----------
        name : str
            The quantity's name in the summary and in `Fit.idata`.
        value : float or array
            The quantity. Its shape must not depend on the number of rows.
        **labels : sequence of str
            One keyword for each axis of `value`, in order. The keyword names the axis, and its
            value labels the entries along it.

        Raises
        ------
        ValueError
            If the name is not allowed, or the labels do not match the shape of `value`.

        Examples
        --------
        ::

            variances = data.positive("variances", 1.0, size=2)
            data.report("share", variances / variances.sum(), part=["rural", "urban"])
        """
        _check_name(name)
        if jnp.shape(value) != tuple(map(len, labels.values())):
            raise ValueError(
                f"{name!r} has shape {jnp.shape(value)}, so it needs a keyword for each axis, with "
                "that many labels."
            )
        self._outcome.reports[name] = {axis: np.array(own) for axis, own in labels.items()}
        with OwnNames():
            numpyro.deterministic(name, value)

    # The last step.

    def observe_gaussian(
        self, term: Term | PerRow, nugget: PerRow | None = None, *, microscale: PerRow | None = None
    ) -> None:
        """End the program: the transformed readings are the formula plus a term plus normal noise.

        The coefficients, effects and processes are all integrated out. The formula is not added
        again if the program has used `formula` or `regression`. A reading of several rows is the
        mean of those rows, plus noise whose variance is the mean of their `nugget`.

        Parameters
        ----------
        term : Term, float or array of shape (rows,)
            The sum of the program's terms, with their weights.
        nugget : float or array of shape (rows,), optional
            The variance of the noise, in the squared units of the transformed readings. By default
            it is sampled under the name `nugget`, as by `positive` with the median
            `scales.variance / 10`. The model's `noise` multiplies it, and its `error` adds to it.
        microscale : float or array of shape (rows,), optional
            The variance of a part of the true concentration that is independent from point to
            point. It is fitted like noise, but predictions with `kind="latent"` include it. By
            default there is none.

        Raises
        ------
        TypeError
            If `nugget` or `microscale` is a term, or an argument is neither a number nor an array.
        ValueError
            If the program has already observed the readings, an array has the wrong shape, or a
            term that the program made is not part of `term`.

        Examples
        --------
        Noise that is smaller in readings that are means of more values::

            nugget = data.positive("nugget", data.scales.variance / 10)
            data.observe_gaussian(process, nugget=nugget / data["count"])
        """
        self._context.claim("_y")
        total = Term(self._rows, {}) + term
        if COEFFICIENTS not in self._outcome.names:
            total = self.formula() + total
        nugget = self._default_nugget() if nugget is None else nugget
        sample_power(self._context)
        nugget = with_noise_model(self, self._context, per_row(nugget, self._rows, "nugget"))
        self._outcome.term, self._outcome.nugget = total, nugget
        if microscale is not None:
            self._outcome.microscale = per_row(microscale, self._rows, "microscale")

    def observe_process(
        self,
        kernel: Kernel,
        *,
        nugget: PerRow | None = None,
        mean: PerRow = 0.0,
        varying: Mapping[str, tuple[Column, Kernel]] | None = None,
    ) -> None:
        """End the program with one Gaussian process, whose kernel already has its values.

        This is `observe_gaussian` for `mean` plus that process. The solver is Vecchia, unless the
        model's `solver` names another or some readings have several rows.

        Parameters
        ----------
        kernel : stgp.kernels.Kernel
            A stationary kernel with a value for every parameter, such as a result of `kernel`.
        nugget : float or array of shape (rows,), optional
            The variance of the noise, as in `observe_gaussian`. By default it is sampled.
        mean : float or array of shape (rows,), default 0.0
            What is added to the formula, on the transformed scale. It may depend on parameters.
        varying : dict, optional
            Coefficients that vary over space, at up to 1,000 places. It maps the name of each to a
            pair: a covariate (rows,), and a time-constant kernel with all its values.

        Raises
        ------
        TypeError
            If a kernel is not an instance of a kernel class, or depends on covariates.
        ValueError
            If a parameter of a kernel is None, a kernel in `varying` changes with time, `varying`
            is used with too many places, or for the reasons that `observe_gaussian` gives.
        """
        self._check_kernel(kernel, complete=True)
        self._outcome.by_vecchia = True
        total = Term(self._rows, {"_process": Process(kernel)}) + mean
        for name, (covariate, own) in (varying or {}).items():
            self._check_kernel(own, complete=True)
            if not own.constant_in_time:
                raise ValueError(f"The kernel of {name!r} changes with time. Use data.process.")
            total += self._term(name, Process(own, finite=True)) * jnp.ravel(covariate)
        self.observe_gaussian(total, nugget)

    def observe(self, distribution: dist.Distribution) -> None:
        """End the program with any distribution of independent transformed readings.

        Nothing is integrated out, so build the distribution from `regression` and `field`, and not
        from terms. Predictions with `kind="latent"` are of its mean, transformed back. With a link
        function, give the `stgp.Variant` a `scale`, so that the default priors suit it.

        `Fit.criteria`, `Fit.idata_for_loo` and held-out residuals need normal readings, and are
        not available after this step.

        Parameters
        ----------
        distribution : numpyro.distributions.Distribution
            A distribution of one value for each row: its batch shape is (rows,) or (), and its
            event shape is ().

        Raises
        ------
        ValueError
            If the program has not used `regression`, has already observed the readings, or the
            distribution has another shape. Also if a reading lies outside its support, or the model
            has `noise`, `error` or readings of several rows.

        Examples
        --------
        Readings with heavy tails::

            sd = data.positive("sd", data.scales.sd)
            data.observe(dist.StudentT(4.0, data.regression(), sd))
        """
        self._context.claim("_y")
        if COEFFICIENTS not in self._outcome.names:
            raise ValueError("The program ignores the formula. Use data.regression() in its mean.")
        if distribution.event_shape or distribution.batch_shape not in ((self._rows,), ()):
            raise ValueError(
                f"observe needs a distribution of one value for each row, not of shape "
                f"{describe_shape(distribution.shape(), self._rows)}. For correlated readings, "
                "use observe_gaussian."
            )
        formulas = self._formulas
        if formulas.noise_columns or formulas.noise_terms or ERROR in self._context.table.columns:
            raise ValueError(
                "noise= and error= need a program that ends with observe_gaussian. With observe, "
                "write the noise into the distribution."
            )
        sample_power(self._context)
        self._outcome.distribution = distribution.expand((self._rows,))

    def _default_nugget(self) -> jax.Array:
        nugget, found = self.positive("nugget", self.scales.variance / 10), self._outcome.findings
        if found is None or found.ratios is None:
            return nugget
        ratios = functools.partial(defaults.noise_ratios, found)
        return nugget * self.derive(defaults.LEARNED, ratios)

    def _term(self, name: str, part: Part) -> Term:
        _check_name(name)
        return self._context.term(name, part)

    def _variance(self, name: str, given: ArrayLike | None) -> jax.Array:
        if given is None:
            return self.positive(f"{name}_variance", self.scales.variance / 10)
        if isinstance(given, dist.Distribution):
            raise TypeError(
                f"The variance of {name!r} cannot be a distribution. Leave it out, and give the "
                f"model priors={{'{name}_variance': ...}}."
            )
        if not isinstance(given, jax.Array) and not np.all(np.asarray(given) >= 0):
            raise ValueError(f"The variance of {name!r} must be 0 or more, not {given}.")
        return jnp.asarray(given, float)

    def _check_kernel(self, kernel: object, *, complete: bool = False) -> None:
        if not isinstance(kernel, Kernel) or (complete and covariates_of(kernel)):
            raise TypeError(
                f"Expected a stationary kernel, called like Gneiting(), not {kernel!r}."
            )
        if absent := sorted(set(covariates_of(kernel)) - set(self.covariate_names)):
            raise ValueError(
                f"The kernel's covariate {absent[0]!r} is not numeric, or is not among the model's "
                "covariates. Give a factor a column of 0 and 1 for each level but one."
            )
        if complete and (unset := [k for k, value in kernel.parameters().items() if value is None]):
            raise ValueError(
                f"The kernel has no value for {unset}. Pass it through data.kernel first."
            )


def _check_name(name: object) -> None:
    if not isinstance(name, str) or name[:1] in ("", "_"):
        raise ValueError(f"A name must be text that does not start with an underscore: {name!r}.")
    if name in (COEFFICIENTS, INTERCEPTS):
        raise ValueError(f"Fits use the name {name!r} for a site of their own. Choose another.")


def _check_modes(name: str, modes: Array | None, size: int) -> None:
    if modes is None:
        return
    if not isinstance(modes, np.ndarray) or modes.shape[-1:] != (size,):
        raise ValueError(f"The modes of {name!r} must be a NumPy array of shape (..., {size}).")
    products = modes.reshape(-1, size).T @ modes.reshape(-1, size)
    if not np.allclose(products / np.diag(products), np.eye(size), atol=1e-8):
        raise ValueError(f"The modes of {name!r} must be orthogonal. Leave modes= out.")
