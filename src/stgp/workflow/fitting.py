"""One run of a model's sampler: begun, resumed from a checkpoint, or continued from a fit."""

import dataclasses
import os
from collections.abc import Callable

import xarray as xr
from threadpoolctl import threadpool_limits

from stgp._warnings import warn
from stgp.engine.settings import Problem
from stgp.inference.collecting import Samples, bookmark_of, thinned_by_draw
from stgp.inference.diagnostics import describe_divergences, scalars, warn_of_convergence
from stgp.inference.gibbs import Gibbs
from stgp.inference.journal import Journal
from stgp.inference.options import Options
from stgp.inference.progress import Progress
from stgp.inference.rescue import keeping
from stgp.inference.sampling import run, run_gibbs, run_on
from stgp.results import Fit
from stgp.results.arviz import arrays_of
from stgp.results.bookmarks import GROUP, Run
from stgp.workflow.checkpoint import Checkpoint
from stgp.workflow.labels import from_tree, to_tree
from stgp.workflow.rehearsal import rehearse_saving
from stgp.workflow.serialization import fingerprint_unsaved
from stgp.workflow.trained import Trained


class Fitting:
    """A run. `earlier` holds the groups of a fit to extend."""

    def __init__(
        self,
        trained: Trained,
        options: Options,
        progress: bool,
        checkpoint: str | os.PathLike[str] | None,
        earlier: xr.DataTree | None = None,
    ) -> None:
        self._trained, self._options = trained, options
        self._earlier = None if earlier is None else from_tree(earlier)
        self._before = 0 if earlier is None else earlier["posterior"].sizes["draw"]
        self._arguments = options.to_json() | {"earlier_draws": self._before}
        self._arguments |= fingerprint_unsaved(trained.priors)
        self._file = (
            None if checkpoint is None else Checkpoint(checkpoint, trained, self._arguments)
        )
        self._found = None if self._file is None else self._file.found
        source = earlier if self._found is None else self._found
        known = None if source is None else Run.of(source)
        self._journal = Journal(
            known.modes if known else [], write=self._write if self._file else None
        )
        if known and self._found is not None:
            self._journal.tapes = known.tapes
            if known.tapes and "thinned" in self._found.children:
                known.tapes[-1].thinned = thinned_by_draw(from_tree(self._found))
        self._progress = Progress(progress, self._journal)
        self._problem: Problem | None = None  # Once the model's own chains have begun.
        self._submodel: Samples | None = None

    def finish(self) -> Fit:
        trained, progress = self._trained, self._progress
        progress.say(trained.describe())
        if self._file is None:
            rehearse_saving(trained)
        elif self._found is None:
            self._file.write(self._tree(None, tapes=False))  # If this fails, no work is lost.
        else:
            progress.say(f"Resuming from {self._file.path}.")
        self._journal.start_clock()
        with threadpool_limits(trained.form.blas_threads, "blas"):
            problem = trained.form.problem(self._options.sampler, progress)
            if (finished := self._finished()) is not None:
                return finished
            self._sample_submodel(problem.submodel)
            self._problem = problem
            samples = self._sample(problem)
        submodel = {} if self._submodel is None else self._submodel.draws
        with keeping(submodel | samples.thinned | samples.draws, "Labelling the draws"):
            if samples.complete and problem.doubt and (doubt := problem.doubt(samples.draws)):
                progress.doubt(doubt)
                samples = dataclasses.replace(samples, converged=False)
            # An incomplete fit may be saved as the checkpoint.
            tree = self._tree(samples, tapes=not samples.complete)
        if self._file is not None and samples.complete:
            self._write_safely(lambda: tree)
        return Fit(tree, trained)

    def _finished(self) -> Fit | None:
        """Return the checkpoint's fit, if its run came to an end."""
        if self._found is None or "posterior" not in self._found.children:
            return None
        fit = Fit(self._found, self._trained)
        if not fit.complete:
            return None
        if divergences := describe_divergences(arrays_of(self._found, "sample_stats")):
            self._progress.doubt(divergences)
        if self._progress.doubted:  # An older file may call such a run converged.
            self._found["posterior"].attrs["converged"] = 0
        elif not fit.converged and fit.sampler != "mode":
            warn_of_convergence("The checkpoint's run did not converge. fit.extend() adds draws.")
        return fit

    def _sample_submodel(self, submodel: Gibbs | None) -> None:
        """Sample it first, so that the model's own draws can be used whenever they stop."""
        if submodel is not None:
            self._progress.say("Fitting the submodel.")
            draws = self._options.draws and self._before + self._options.draws
            options = dataclasses.replace(self._options, draws=draws)
            self._submodel = run_gibbs(submodel, options, self._progress, scalars)
            if self._journal.interrupted:
                raise KeyboardInterrupt

    def _sample(self, problem: Problem) -> Samples:
        options = self._options
        if options.sampler == "auto" and not problem.hamiltonian:
            samplers = tuple(name for name in options.samplers if name != "hmc")
            options = dataclasses.replace(options, samplers=samplers)
        shared = options, self._progress, self._trained.report
        if self._earlier is not None:
            return run_on(self._earlier, problem.target, problem.laplace, *shared)
        if isinstance(problem.target, Gibbs):
            return run_gibbs(problem.target, *shared)
        assert problem.laplace is not None
        return run(problem.target, problem.laplace, *shared)

    def _tree(self, samples: Samples | None, *, tapes: bool) -> xr.DataTree:
        tree, bookmark, journal = xr.DataTree(), None, self._journal
        if samples is not None and self._problem is not None:
            tree = to_tree(self._trained, samples, self._problem.labels, self._submodel)
            bookmark = bookmark_of(samples)
        tree[GROUP] = Run(
            self._arguments, journal.modes, bookmark, journal.tapes * tapes
        ).to_dataset()
        return tree

    def _write(self, samples: Samples | None) -> None:
        self._write_safely(lambda: self._tree(samples, tapes=True))

    def _write_safely(self, tree: Callable[[], xr.DataTree]) -> None:
        """A disk that fills up, or any other failure to save, must not end the run as well."""
        assert self._file is not None
        try:
            self._file.write(tree())
        except Exception as error:
            warn(f"The checkpoint {self._file.path} was not renewed: {error}")
